//! One sort for every type, since each instance of the standard ones adds about 8 KB to the wasm.

use std::cmp::Ordering;

/// A stable sort.
pub fn sort_by<T>(items: &mut [T], compare: impl Fn(&T, &T) -> Ordering) {
    let mut sources = order(items.len(), &|a, b| compare(&items[a], &items[b]));
    // Follows each cycle of the permutation, and marks its places as done.
    for start in 0..items.len() {
        let mut at = start;
        while let source = std::mem::replace(&mut sources[at], at)
            && source != start
            && source != at
        {
            items.swap(at, source);
            at = source;
        }
    }
}

/// For each place, the index of the item that belongs there.
#[inline(never)]
fn order(count: usize, compare: &dyn Fn(usize, usize) -> Ordering) -> Vec<usize> {
    let mut indices: Vec<_> = (0..count).collect();
    let mut left = Vec::new();
    let mut width = 1;
    while width < count {
        for pair in indices.chunks_mut(2 * width).filter(|pair| pair.len() > width) {
            if compare(pair[width - 1], pair[width]).is_gt() {
                left.clear();
                left.extend_from_slice(&pair[..width]);
                merge(&left, pair, compare);
            }
        }
        width *= 2;
    }
    indices
}

/// `pair` is two sorted halves, and `left` a copy of the first.
fn merge(left: &[usize], pair: &mut [usize], compare: &dyn Fn(usize, usize) -> Ordering) {
    let mut right = left.len();
    let mut at = 0;
    for &index in left {
        while right < pair.len() && compare(index, pair[right]).is_gt() {
            pair[at] = pair[right];
            right += 1;
            at += 1;
        }
        pair[at] = index;
        at += 1;
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn agrees_with_the_standard_sort() {
        let mut rng = fastrand::Rng::with_seed(1);
        for count in 0..200 {
            let mut items: Vec<_> = (0..count).map(|at| (rng.u8(..20), at)).collect();
            let mut expected = items.clone();
            expected.sort_by_key(|item| item.0);
            super::sort_by(&mut items, |a, b| a.0.cmp(&b.0));
            assert_eq!(items, expected);
        }
    }
}
