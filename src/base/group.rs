//! Taking work a few items at a time, so that their cache misses can overlap.

/// About as many cache misses as a processor can wait for at once.
pub const GROUP: usize = 32;

/// Moves the next items into `room`, and returns those. It takes none that it has no room for.
#[inline(always)]
pub fn next_group<T>(room: &mut [T; GROUP], items: impl Iterator<Item = T>) -> &[T] {
    let count = room.iter_mut().zip(items).map(|(place, item)| *place = item).count();
    &room[..count]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_item_comes_once_and_in_order() {
        for total in [0, 1, GROUP, GROUP + 1, 3 * GROUP] {
            let (mut room, mut items, mut seen) = ([0; GROUP], 0..total, Vec::new());
            while let group @ [_, ..] = next_group(&mut room, &mut items) {
                assert_eq!(group.len(), GROUP.min(total - seen.len()));
                seen.extend_from_slice(group);
            }
            assert_eq!(seen, Vec::from_iter(0..total));
        }
    }
}
