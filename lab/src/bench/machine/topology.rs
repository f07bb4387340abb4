//! Sockets, NUMA nodes and cores from sysfs, and the order in which threads take them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::{fmt, fs};

/// The order in which threads take CPUs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Placement {
    /// Fill one NUMA node, its cores before their SMT siblings, then the next
    Compact,
    /// Take sockets and nodes in turn, all cores before any SMT sibling
    Scatter,
}

/// A hardware thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Cpu {
    pub id: usize,
    pub socket: usize,
    pub node: usize,
    /// The lowest CPU number on its core. The kernel's `core_id` repeats across sockets and dies.
    pub core: usize,
}

impl Cpu {
    /// The closest thing that two CPUs share.
    pub fn relation(self, other: Self) -> &'static str {
        if self.core == other.core {
            "same core"
        } else if self.socket != other.socket {
            "other socket"
        } else if self.node != other.node {
            "same socket"
        } else {
            "same node"
        }
    }
}

/// The usable CPUs, by number.
#[derive(Debug, serde::Serialize)]
pub struct Topology(Vec<Cpu>);

impl Topology {
    /// Describes the CPUs in `allowed` that are online, from `root` (`/sys/devices/system`).
    /// A CPU about which it says nothing is a core of its own on socket 0 and node 0.
    pub fn read(root: &Path, allowed: &[usize]) -> Self {
        let list = |path: &str| parse_list(&fs::read_to_string(root.join(path)).ok()?);
        let first = |path: &str| list(path)?.first().copied();
        let online =
            list("cpu/online").filter(|online| allowed.iter().any(|id| online.contains(id)));
        let mut nodes = BTreeMap::new();
        for node in list("node/online").unwrap_or_default() {
            let cpus = list(&format!("node/node{node}/cpulist")).unwrap_or_default();
            nodes.extend(cpus.into_iter().map(|id| (id, node)));
        }
        let cpus = (allowed.iter().copied())
            .filter(|id| online.as_ref().is_none_or(|online| online.contains(id)))
            .map(|id| Cpu {
                id,
                socket: first(&format!("cpu/cpu{id}/topology/physical_package_id")).unwrap_or(0),
                node: nodes.get(&id).copied().unwrap_or(0),
                core: first(&format!("cpu/cpu{id}/topology/thread_siblings_list")).unwrap_or(id),
            });
        Self(cpus.collect())
    }

    pub fn all(&self) -> &[Cpu] {
        &self.0
    }

    /// All CPU numbers, in the order in which threads take them.
    pub fn order(&self, placement: Placement) -> Vec<usize> {
        let mut cpus = self.0.clone();
        cpus.sort_by_cached_key(|&cpu| {
            let sibling = self.distinct(|c| (c.core == cpu.core && c.id < cpu.id, c.id));
            let core = self.distinct(|c| {
                let same_node = (c.socket, c.node) == (cpu.socket, cpu.node);
                (same_node && c.core < cpu.core, c.core)
            });
            let node = self.distinct(|c| (c.socket == cpu.socket && c.node < cpu.node, c.node));
            match placement {
                Placement::Compact => [cpu.socket, node, sibling, core],
                Placement::Scatter => [sibling, core, node, cpu.socket],
            }
        });
        cpus.iter().map(|cpu| cpu.id).collect()
    }

    /// Counts the different values that `select` gives together with `true`.
    fn distinct(&self, select: impl Fn(&Cpu) -> (bool, usize)) -> usize {
        let values = self.0.iter().map(select).filter(|&(keep, _)| keep);
        values.collect::<BTreeSet<(bool, usize)>>().len()
    }
}

impl fmt::Display for Topology {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "CPUs: {}, cores: {}, NUMA nodes: {}, sockets: {}",
            self.0.len(),
            self.distinct(|cpu| (true, cpu.core)),
            self.distinct(|cpu| (true, cpu.node)),
            self.distinct(|cpu| (true, cpu.socket)),
        )
    }
}

/// Parses the kernel's list format, such as `0-3,8`.
fn parse_list(text: &str) -> Option<Vec<usize>> {
    let mut numbers = Vec::new();
    for part in text.trim().split_terminator(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        numbers.extend(first.parse::<usize>().ok()?..=last.parse().ok()?);
    }
    Some(numbers)
}

#[cfg(test)]
mod tests {
    use super::Placement::{Compact, Scatter};
    use super::*;

    /// A made-up sysfs. Each core is its socket and its online CPUs.
    fn read(online: &str, nodes: &[&str], cores: &[(i32, &str)], allowed: &str) -> Topology {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        };
        write("cpu/online", online);
        for (node, cpus) in nodes.iter().enumerate() {
            write("node/online", &format!("0-{node}"));
            write(&format!("node/node{node}/cpulist"), cpus);
        }
        for (socket, siblings) in cores {
            for id in parse_list(siblings).unwrap() {
                let dir = format!("cpu/cpu{id}/topology");
                write(&format!("{dir}/physical_package_id"), &socket.to_string());
                write(&format!("{dir}/thread_siblings_list"), siblings);
            }
        }
        Topology::read(root.path(), &parse_list(allowed).unwrap())
    }

    #[test]
    fn two_sockets_with_siblings_numbered_last() {
        let cores = [(0, "0,4"), (0, "1,5"), (1, "2,6"), (1, "3,7")];
        let topology = read("0-7", &["0-1,4-5", "2-3,6-7"], &cores, "0-7");
        let summary = "CPUs: 8, cores: 4, NUMA nodes: 2, sockets: 2";
        assert_eq!(topology.to_string(), summary);
        assert_eq!(topology.order(Compact), [0, 1, 4, 5, 2, 3, 6, 7]);
        assert_eq!(topology.order(Scatter), [0, 2, 1, 3, 4, 6, 5, 7]);
        let relations = [4, 1, 2].map(|id| topology.0[0].relation(topology.0[id]));
        assert_eq!(relations, ["same core", "same node", "other socket"]);
    }

    #[test]
    fn two_nodes_a_socket_with_adjacent_siblings_and_a_node_without_cpus() {
        let cores = [(0, "0-1"), (0, "2-3"), (1, "4-5"), (1, "6-7")];
        let topology = read("0-7", &["0-1", "2-3", "4-5", "6-7", ""], &cores, "0-7");
        assert_eq!(topology.order(Compact), [0, 1, 2, 3, 4, 5, 6, 7]);
        assert_eq!(topology.order(Scatter), [0, 4, 2, 6, 1, 5, 3, 7]);
        assert_eq!(topology.0[0].relation(topology.0[2]), "same socket");
    }

    #[test]
    fn offline_and_forbidden_cpus_are_left_out() {
        // CPUs 1 and 6 are offline, and the mask forbids 0. The siblings of 0 and 1 count as cores.
        let cores = [(0, "0,4"), (0, "5"), (1, "2"), (1, "3,7")];
        let topology = read("0,2-5,7", &["0,4-5", "2-3,7"], &cores, "1-7");
        assert_eq!(topology.order(Compact), [4, 5, 2, 3, 7]);
        assert_eq!(topology.order(Scatter), [4, 2, 5, 3, 7]);
    }

    #[test]
    fn missing_or_garbled_files_give_a_flat_machine() {
        let flat = "CPUs: 2, cores: 2, NUMA nodes: 1, sockets: 1";
        let garbled = read("what", &[], &[(-1, "0"), (-1, "1")], "0-1");
        assert_eq!(garbled.to_string(), flat);
        let empty = tempfile::tempdir().unwrap();
        assert_eq!(Topology::read(empty.path(), &[0, 1]).to_string(), flat);
    }
}
