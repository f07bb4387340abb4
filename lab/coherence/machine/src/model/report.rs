//! What a run counted.

use std::collections::BTreeMap;
use std::panic::Location;

/// Totals over all cores.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Calls of the body.
    pub rounds: u64,
    /// Read-modify-writes, failed ones too, `SeqCst` stores and full fences.
    pub atomics: u64,
    /// Accesses that fetched a line from another core's cache, or invalidated it there.
    pub transfers: u64,
    /// The transfers that involved another socket.
    pub cross_socket: u64,
    /// The transfers after which the core used no word that it shares with another.
    pub false_sharing: u64,
    /// The transfers that only an audit found.
    pub audited: u64,
    /// Lines fetched from memory for the first time. These are not transfers.
    pub cold_misses: u64,
}

/// The transfers of one line while it belonged to one structure.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HotLine {
    /// The line's number in the heap.
    pub line: usize,
    /// The label on the bytes that were accessed.
    pub structure: &'static str,
    /// How often it moved.
    pub transfers: u64,
    /// The access that moved it most often.
    pub site: &'static Location<'static>,
}

/// The outcome of one run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// The totals.
    pub counts: Counts,
    /// The virtual time at which a core finished, on average, in picoseconds.
    pub elapsed: u64,
    /// Every line that moved, the hottest first.
    pub lines: Vec<HotLine>,
}

impl Report {
    /// The transfers of the line that moved most, whatever structures it holds.
    pub fn hottest(&self) -> u64 {
        let mut by_line = BTreeMap::new();
        for line in &self.lines {
            *by_line.entry(line.line).or_default() += line.transfers;
        }
        by_line.into_values().max().unwrap_or(0)
    }
}

/// Transfers by line, structure and access.
#[derive(Default)]
pub(super) struct Ledger(BTreeMap<usize, Vec<HotLine>>);

impl Ledger {
    pub fn add(&mut self, line: usize, structure: &'static str, site: &'static Location<'static>) {
        let known = self.0.entry(line).or_default();
        match (known.iter_mut()).find(|entry| entry.site == site && entry.structure == structure) {
            Some(entry) => entry.transfers += 1,
            None => known.push(HotLine {
                line,
                structure,
                transfers: 1,
                site,
            }),
        }
    }

    pub fn into_lines(self) -> Vec<HotLine> {
        let mut lines = Vec::new();
        for mut entries in self.0.into_values() {
            entries.sort_by_key(|entry| (entry.structure, std::cmp::Reverse(entry.transfers)));
            let structures = entries.chunk_by(|a, b| a.structure == b.structure);
            lines.extend(structures.map(|sites| HotLine {
                transfers: sites.iter().map(|entry| entry.transfers).sum(),
                ..sites[0]
            }));
        }
        lines.sort_by_key(|line| std::cmp::Reverse(line.transfers));
        lines
    }
}
