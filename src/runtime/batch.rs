//! Splits work into batches by size in bytes.

/// Returns how many leading items make up one batch. Items are taken until their total size reaches `budget`, so the
/// last may exceed it, and even an oversized first item is taken.
pub fn fitting(sizes: impl Iterator<Item = usize>, budget: usize) -> usize {
    sizes
        .scan(0, |total, size| Some(std::mem::replace(total, *total + size)))
        .take_while(|before| *before < budget)
        .count()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_batch_ends_with_the_item_that_fills_it() {
        assert_eq!([1, 4, 5, 99].map(|budget| super::fitting([4, 1, 1].into_iter(), budget)), [1, 1, 2, 3]);
    }
}
