//! Finds the writes that bypass the shim, such as reference counts, by comparing the heap with a copy.

use std::ffi::{c_int, c_void};
use std::ops::Range;

use super::heap::{BASE, Heap};
use super::line::{LINE, WORD};

// The heap has padding and freed blocks in it, which only foreign code may read.
unsafe extern "C" {
    fn memcmp(a: *const c_void, b: *const c_void, bytes: usize) -> c_int;
}

#[derive(Default)]
pub(super) struct Audit {
    copy: Vec<std::mem::MaybeUninit<u8>>,
}

impl Audit {
    /// The addresses of the words that changed since the last call. A chunk that is new to the heap
    /// has been touched by one core only, and is not reported.
    pub fn changes(&mut self, heap: &Heap) -> Vec<usize> {
        let known = self.copy.len();
        let mut changed = Vec::new();
        self.compare(0..known, &[64 * LINE, LINE, WORD], &mut changed);
        self.copy
            .resize(heap.extent(), std::mem::MaybeUninit::uninit());
        self.refresh(known..heap.extent());
        changed
    }

    fn compare(&mut self, range: Range<usize>, steps: &[usize], changed: &mut Vec<usize>) {
        let Some((&step, finer)) = steps.split_first() else {
            changed.push(BASE + range.start);
            return self.refresh(range);
        };
        for at in range.step_by(step) {
            let original = std::ptr::with_exposed_provenance(BASE + at);
            // SAFETY: the copy is no longer than the heap, which is mapped for good.
            if unsafe { memcmp(original, self.copy[at..at + step].as_ptr().cast(), step) } != 0 {
                self.compare(at..at + step, finer, changed);
            }
        }
    }

    fn refresh(&mut self, range: Range<usize>) {
        let start = BASE + range.start;
        let bytes = range.len();
        // SAFETY: as in `compare`, and the copy lies outside the heap.
        unsafe {
            (self.copy[range].as_mut_ptr())
                .copy_from_nonoverlapping(std::ptr::with_exposed_provenance(start), bytes);
        }
    }
}
