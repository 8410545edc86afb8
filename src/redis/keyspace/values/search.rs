//! Searching within one node.

/// As `partition_point`, for a few dozen items. It looks at more of them, but in two rounds of looks
/// that the processor overlaps, instead of six that each wait for the last.
#[inline]
pub fn count_before<T>(items: &[T], is_before: impl Fn(&T) -> bool) -> usize {
    const RUN: usize = 8;
    let runs = items.as_chunks::<RUN>().0.iter().filter(|run| is_before(&run[RUN - 1])).count();
    let start = (runs * RUN).min(items.len().saturating_sub(RUN));
    start
        + match items[start..].first_chunk::<RUN>() {
            Some(run) => run.iter().filter(|it| is_before(it)).count(),
            None => items.iter().filter(|it| is_before(it)).count(),
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_is_right_for_every_length_and_place() {
        for length in 0..70 {
            let items: Vec<_> = (0..length).collect();
            for sought in 0..=length {
                assert_eq!(count_before(&items, |&it| it < sought), sought);
            }
        }
    }
}
