//! Memory that belongs to the caller: structs that may grow, arrays and results.

use std::mem::MaybeUninit;
use std::ptr;

use crate::status::{Failure, Outcome, given, guard};

/// A struct whose size the caller states, so that either side may be the newer.
///
/// # Safety
/// It is `repr(C)`, begins with `size: u64`, has no padding, and every bit pattern is valid. Its
/// default is all zeros, and zero in a field means that the field is not set.
pub(crate) unsafe trait Growable: Default {
    /// Its size in the first release. This never changes.
    const FIRST_SIZE: usize;
}

/// No struct will grow past this; a larger `size` was left uninitialised.
const LARGEST: usize = 4096;

/// # Safety
/// `pointer` is not null, and P1.
unsafe fn stated_size<T: Growable>(pointer: *const T) -> Outcome<usize> {
    // SAFETY: every version of the struct begins with its size.
    let size = unsafe { pointer.cast::<u64>().read() };
    (usize::try_from(size).ok())
        .filter(|size| (T::FIRST_SIZE..=LARGEST).contains(size))
        .ok_or(Failure::Invalid(
            "a struct's size field must be set to its sizeof",
        ))
}

/// Reads settings. Null, and fields that the caller does not know, are defaults. A field that this
/// library does not know must not be set, since it would be ignored.
///
/// # Safety
/// P1, for the stated size.
#[inline]
pub(crate) unsafe fn read<T: Growable>(pointer: *const T) -> Outcome<T> {
    let mut settings = T::default();
    if pointer.is_null() {
        return Ok(settings);
    }
    // SAFETY: the caller's contract.
    let bytes: &[u8] = unsafe { std::slice::from_raw_parts(pointer.cast(), stated_size(pointer)?) };
    let (known, unknown) = bytes.split_at(bytes.len().min(size_of::<T>()));
    if unknown.iter().any(|&byte| byte != 0) {
        return Err(Failure::Invalid(
            "a field is set that this version of the library lacks",
        ));
    }
    // SAFETY: `known` is no longer than `T`, and any bytes make a valid `T`.
    unsafe { ptr::copy_nonoverlapping(known.as_ptr(), (&raw mut settings).cast(), known.len()) };
    Ok(settings)
}

/// Fills in the fields after `size` that the caller knows, with zeros where this library does not.
///
/// # Safety
/// P1, for the stated size.
pub(crate) unsafe fn write<T: Growable>(pointer: *mut T, value: &T) -> Outcome {
    given((!pointer.is_null()).then_some(()), "out")?;
    // SAFETY: no more than the stated size is written, and no more than a `T` is read.
    unsafe {
        let size = stated_size(pointer)?;
        let bytes: *mut u8 = pointer.cast();
        bytes.write_bytes(0, size);
        bytes.copy_from_nonoverlapping(ptr::from_ref(value).cast(), size.min(size_of::<T>()));
        pointer.cast::<u64>().write(size as u64);
    }
    Ok(())
}

/// Borrows an array, which may be null if it is empty.
///
/// # Safety
/// P1, for `count` elements and as long as the slice is used.
#[inline]
pub(crate) unsafe fn array<'a, T>(
    first: *const T,
    count: usize,
    name: &'static str,
) -> Outcome<&'a [T]> {
    match count {
        0 => Ok(&[]),
        _ if first.is_null() => Err(Failure::Null(name)),
        _ if count > isize::MAX as usize / size_of::<T>() => {
            Err(Failure::Invalid("a count is too large"))
        }
        // SAFETY: the caller's contract.
        _ => Ok(unsafe { std::slice::from_raw_parts(first, count) }),
    }
}

/// Copies as many values as fit into the caller's array.
///
/// # Safety
/// `first` is valid for writing `capacity` elements.
pub(crate) unsafe fn fill<T: Copy>(first: *mut T, capacity: usize, values: &[T]) {
    for (at, &value) in values.iter().take(capacity).enumerate() {
        // SAFETY: `at < capacity`.
        unsafe { first.add(at).write(value) };
    }
}

/// Hands the caller a new handle, or null on failure.
#[inline(always)]
pub(crate) fn create<T>(
    out: Option<&mut MaybeUninit<*mut T>>,
    make: impl FnOnce() -> Outcome<T>,
) -> Outcome {
    let out = given(out, "out")?.write(ptr::null_mut());
    *out = Box::into_raw(Box::new(make()?));
    Ok(())
}

/// Takes a handle back.
#[inline(always)]
pub(crate) fn free<T>(handle: Option<Box<T>>) {
    guard(|| {
        drop(handle);
        Ok(())
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A struct that has gained a field since its first release.
    #[derive(Debug, Default, PartialEq)]
    #[repr(C)]
    struct Grown([u64; 3]);

    // SAFETY: three integers, the first of them the size.
    unsafe impl Growable for Grown {
        const FIRST_SIZE: usize = 16;
    }

    #[test]
    fn older_and_newer_callers_are_read() {
        // SAFETY: no size that is accepted exceeds the array's.
        let read = |words: [u64; 4]| unsafe { read::<Grown>(words.as_ptr().cast()) }.ok();
        assert_eq!(read([16, 1, 2, 3]), Some(Grown([16, 1, 0])));
        assert_eq!(read([32, 1, 2, 0]), Some(Grown([32, 1, 2])));
        for refused in [[32, 1, 2, 3], [0; 4], [8, 0, 0, 0], [u64::MAX, 0, 0, 0]] {
            assert_eq!(read(refused), None);
        }
    }

    #[test]
    fn older_and_newer_callers_are_written() {
        for (size, expected) in [(16, [16, 1, 9, 9]), (32, [32, 1, 2, 0])] {
            let mut words: [u64; 4] = [size, 9, 9, 9];
            // SAFETY: neither size exceeds the array's.
            unsafe { write(words.as_mut_ptr().cast(), &Grown([0, 1, 2])) }.unwrap();
            assert_eq!(words, expected);
        }
    }
}
