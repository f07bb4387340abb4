//! System transactions: erasing ghosts, splitting, merging and balancing nodes, switching levels.
//! Any of them may be refused because of a lock, and is then left for later.

use grainlock::Result;
use grainlock::range::{Between, Index, Label, Method};
use parking_lot::RwLock;

use super::node::{Inner, Node, at_level};
use super::{Fault, Key, Tree};

impl Tree {
    /// Erases the ghosts in the leaf of `key`, and then reshapes the nodes above it.
    pub fn tidy(&self, key: &[u8]) -> Result<()> {
        self.at_leaf(key, |index, leaf, path| {
            let mut leaf = leaf.write();
            for at in (usize::from(!leaf.low.is_empty())..leaf.entries.len()).rev() {
                let around = Between {
                    before: leaf.gap(at).before,
                    after: leaf.gap(at + 1).after,
                };
                if leaf.entries[at].value.is_none()
                    && self.allowed(
                        index.erase_key(&leaf.entries[at].key, around, path),
                        "ghost erased",
                        "ghost kept",
                    )?
                {
                    leaf.entries.remove(at);
                }
            }
            Ok(())
        })?;
        self.reshape(key)
    }

    /// Brings the nodes above `key` back to a good size, from the leaf up.
    pub(super) fn reshape(&self, key: &[u8]) -> Result<()> {
        let index = self.index.read();
        for level in 1.. {
            let step = |parent: &mut Inner| {
                self.reshape_child(&index, parent, parent.child_for(key))?;
                Ok(parent.children.len() > self.config.capacity
                    || self.is_sparse(parent.children.len()))
            };
            match at_level(&self.root, key, level, step).transpose()? {
                Some(true) => {}
                Some(false) => return Ok(()),
                None => break,
            }
        }
        self.reshape_root(&index)
    }

    fn is_sparse(&self, len: usize) -> bool {
        len < self.config.capacity / 2
    }

    fn reshape_child(&self, index: &Index, parent: &mut Inner, at: usize) -> Result<()> {
        let len = parent.children[at].1.len();
        if len > self.config.capacity {
            let middle = parent.children[at].1.key(len / 2);
            if self.config.fault == Some(Fault::NoRangeCopy)
                || self.allowed(
                    index.split_range(parent.separator(at), &middle),
                    "split",
                    "split refused",
                )?
            {
                let right = parent.children[at].1.split_off(len / 2);
                parent.children.insert(at + 1, right);
            }
        } else if self.is_sparse(len) && parent.children.len() > 1 {
            self.merge_or_balance(index, parent, at.max(1) - 1)?;
        }
        Ok(())
    }

    fn merge_or_balance(&self, index: &Index, parent: &mut Inner, at: usize) -> Result<()> {
        let [(_, left), (_, right)] = &mut parent.children[at..at + 2] else {
            unreachable!("two children")
        };
        if !left.label().agrees_with(&right.label()) {
            return Ok(());
        }
        let left_len = left.len();
        let total = left.len() + right.len();
        let middle =
            (total > self.config.capacity).then(|| match (total / 2).checked_sub(left_len) {
                Some(in_right) => right.key(in_right),
                None => left.key(total / 2),
            });
        let left = parent.separator(at);
        let right = parent.separator(at + 1);
        let allowed = match &middle {
            None => self.allowed(index.merge_ranges(left, right), "merge", "merge refused")?,
            Some(key) => self.allowed(
                index.move_separator(left, right, key),
                "balance",
                "balance refused",
            )?,
        };
        if allowed {
            let (_, right) = parent.children.remove(at + 1);
            parent.children[at].1.append(right);
            if middle.is_some() {
                let right = parent.children[at].1.split_off(total / 2);
                parent.children.insert(at + 1, right);
            }
        }
        Ok(())
    }

    /// A root is born unlabelled, and goes only when it is so again.
    fn reshape_root(&self, index: &Index) -> Result<()> {
        let mut root = self.root.write();
        if root.children.len() > self.config.capacity {
            let above = Inner {
                level: root.level + 1,
                label: Label::default(),
                high: None,
                children: Vec::new(),
            };
            let old: Inner = std::mem::replace(&mut root, above);
            root.children
                .push((Key::new(), Node::Inner(RwLock::new(old))));
            self.reshape_child(index, &mut root, 0)?;
        } else if root.level > 1
            && root.children.len() == 1
            && root.label.is_off()
            && let Some((_, Node::Inner(only))) = root.children.pop()
        {
            *root = only.into_inner();
        }
        Ok(())
    }

    /// Switches the locking of the node of this level above `key`. False if it was refused, or the
    /// tree is not so high.
    pub fn set_label(&self, key: &[u8], level: u8, on: bool, method: Method) -> Result<bool> {
        let index = self.index.read();
        let change = |node: &mut Inner| {
            let ranges: Vec<_> = (0..node.children.len())
                .map(|at| node.separator(at))
                .collect();
            let label = match on {
                true if self.config.fault == Some(Fault::AbruptLabel) => Ok(Label::on()),
                true => index.label(&ranges, method),
                false => index.unlabel(&ranges, method),
            };
            self.allowed(
                label.map(|label| node.label = label),
                if on { "label" } else { "unlabel" },
                "label kept",
            )
        };
        at_level(&self.root, key, level, change).unwrap_or(Ok(false))
    }

    /// Switches the locking of a prefix length. False if it was refused.
    pub fn set_prefix(&self, len: u16, on: bool, method: Method) -> Result<bool> {
        let mut index = self.index.write();
        match on {
            true => self.allowed(index.add_prefix(len, method), "prefix added", "prefix kept"),
            false => self.allowed(
                index.remove_prefix(len, method),
                "prefix removed",
                "prefix kept",
            ),
        }
    }
}
