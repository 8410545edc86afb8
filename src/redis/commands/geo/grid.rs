//! Geohashes: a cell's column and row, with their bits interleaved. A member's score is the hash of
//! a cell at the finest level, so a coarser cell is a range of scores.

use std::ops::Range;

use super::sphere::{Point, Shape};

const FINEST: u32 = 26;
/// Half the equator in the Mercator projection, in metres.
const HALF_EQUATOR: f64 = 20_037_726.37;

/// The degrees from minus this to plus this, which level `n` cuts into 2^n parts.
#[derive(Clone, Copy)]
struct Axis(f64);

const LONGITUDES: Axis = Axis(180.0);
/// Where the Mercator projection is square.
const LATITUDES: Axis = Axis(85.051_128_78);
const STANDARD_LATITUDES: Axis = Axis(90.0);

impl Axis {
    /// The upper end is one past the last part.
    fn part(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    fn span(self, part: u32, level: u32) -> Range<f64> {
        let edge = |part: f64| part / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(part.into())..edge(f64::from(part) + 1.0)
    }

    fn middle(self, part: u32) -> f64 {
        let span = self.span(part, FINEST);
        ((span.start + span.end) / 2.0).clamp(-self.0, self.0)
    }
}

/// Ever finer stripes of ones and zeros. The first is the low half.
const STRIPES: [u64; 6] =
    [0xffff_ffff, 0xffff_0000_ffff, u64::MAX / 0x101, u64::MAX / 0x11, u64::MAX / 5, u64::MAX / 3];

fn interleave(column: u32, row: u32) -> u64 {
    let widen = |bits: u64, step: usize| (bits | bits << (32 >> step)) & STRIPES[step];
    (1..6).fold(column.into(), widen) << 1 | (1..6).fold(row.into(), widen)
}

fn even_bits(hash: u64) -> u32 {
    let narrow = |bits: u64, step: usize| (bits | bits >> (16 >> step)) & STRIPES[step];
    (0..5).rfold(hash & STRIPES[5], narrow) as u32
}

pub fn is_on_the_map(point: Point) -> bool {
    point.longitude.abs() <= LONGITUDES.0 && point.latitude.abs() <= LATITUDES.0
}

fn finest_hash(point: Point, latitudes: Axis) -> u64 {
    interleave(LONGITUDES.part(point.longitude, FINEST), latitudes.part(point.latitude, FINEST))
}

pub fn score_of(point: Point) -> f64 {
    finest_hash(point, LATITUDES) as f64
}

/// Any score gives a point on the map, since ZADD may have set it.
pub fn point_of(score: f64) -> Point {
    let hash = score as i64 as u64;
    let (column, row) = (even_bits(hash >> 1), even_bits(hash));
    Point { longitude: LONGITUDES.middle(column), latitude: LATITUDES.middle(row) }
}

/// The geohash that other software knows. As in Redis, its last character is always `0`.
pub fn standard_hash(point: Point) -> [u8; 11] {
    let hash = finest_hash(point, STANDARD_LATITUDES) >> 2 << 5;
    std::array::from_fn(|at| {
        b"0123456789bcdefghjkmnpqrstuvwxyz"[(hash >> (50 - 5 * at) & 31) as usize]
    })
}

/// A level whose cells are about as large as the shape.
fn level_for(reach: f64, latitude: f64) -> u32 {
    let doublings = (0..FINEST + 3).take_while(|it| reach * f64::from(1 << it) < HALF_EQUATOR);
    let near_pole = [66.0, 80.0].into_iter().filter(|&it| latitude.abs() > it).count();
    (doublings.count().saturating_sub(1 + near_pole) as u32).clamp(1, FINEST)
}

/// One axis of a search, at one level.
struct Strip {
    axis: Axis,
    level: u32,
    centre: u32,
    wanted: Range<f64>,
}

impl Strip {
    /// The part before the centre's, that one, or the next, round the ends of the axis.
    fn part(&self, step: i32) -> u32 {
        if step == 0 {
            self.centre
        } else {
            self.centre.wrapping_add_signed(step) % (1 << self.level)
        }
    }

    fn span(&self, step: i32) -> Range<f64> {
        self.axis.span(self.part(step), self.level)
    }

    fn is_too_fine(&self) -> bool {
        self.span(-1).start > self.wanted.start || self.span(1).end < self.wanted.end
    }

    fn needed_part(&self, step: i32) -> Option<u32> {
        let own = self.span(0);
        let is_spared =
            step < 0 && own.start < self.wanted.start || step > 0 && own.end > self.wanted.end;
        (self.level == 1 || !is_spared).then(|| self.part(step))
    }
}

/// The scores of at most nine cells that cover a shape. The cells and their order are Redis's, since
/// they show in a reply that is not sorted.
pub fn cover(centre: Point, shape: Shape) -> Vec<Range<f64>> {
    const STEPS: [(i32, i32); 9] =
        [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];
    let [across, along] = shape.spread(centre);
    let strips_at = |level| {
        let axes = [(LONGITUDES, centre.longitude, across), (LATITUDES, centre.latitude, along)];
        axes.map(|(axis, at, spread)| Strip {
            axis,
            level,
            centre: axis.part(at, level),
            wanted: at - spread..at + spread,
        })
    };
    let guess = level_for(shape.reach(), centre.latitude);
    let level = guess - u32::from(guess > 1 && strips_at(guess).iter().any(Strip::is_too_fine));
    let ([columns, rows], mut ranges) = (strips_at(level), Vec::new());
    let cells = STEPS.iter().filter_map(|it| columns.needed_part(it.0).zip(rows.needed_part(it.1)));
    for hash in cells.map(|(column, row)| interleave(column, row)) {
        let [start, end] = [hash, hash + 1].map(|it| (it << (2 * (FINEST - level))) as f64);
        if !ranges.contains(&(start..end)) {
            ranges.push(start..end);
        }
    }
    ranges
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    fn around(rng: &mut Rng, centre: Point, [across, along]: [f64; 2]) -> Point {
        let mut vary = |degrees: f64, spread: f64| degrees + spread * (2.0 * rng.f64() - 1.0);
        let longitude = (vary(centre.longitude, across) + 180.0).rem_euclid(360.0) - 180.0;
        Point { longitude, latitude: vary(centre.latitude, along) }
    }

    #[test]
    fn a_score_keeps_a_point_to_within_half_a_metre() {
        let mut rng = Rng::with_seed(1);
        for _ in 0..2000 {
            let point = around(&mut rng, Point::default(), [180.0, 85.0]);
            let kept = point_of(score_of(point));
            assert!(point.distance_to(kept) < 0.5);
            assert_eq!(score_of(kept), score_of(point));
        }
    }

    #[test]
    fn any_score_is_a_point_on_the_map() {
        for score in [-1.0, 0.5, 1e17, 1e300, f64::INFINITY, f64::NEG_INFINITY] {
            assert!(is_on_the_map(point_of(score)), "{score}");
        }
    }

    #[test]
    fn a_few_small_cells_cover_every_point_of_a_shape() {
        let (mut rng, mut inside) = (Rng::with_seed(2), 0);
        for _ in 0..2000 {
            let centre = around(&mut rng, Point::default(), [180.0, 70.0]);
            let mut length = || f64::from(rng.u32(1..1000) * 10u32.pow(rng.u32(..4)));
            let shapes = [
                Shape::Circle { radius: length() },
                Shape::Box { half_width: length(), half_height: length() },
            ];
            for shape in shapes {
                let ranges = cover(centre, shape);
                let share = ranges.iter().map(|it| it.end - it.start).sum::<f64>() / 2f64.powi(52);
                assert!(share < 1000.0 * (shape.reach() / HALF_EQUATOR).powi(2));
                for _ in 0..20 {
                    let score = score_of(around(&mut rng, centre, shape.spread(centre)));
                    if shape.distance_within(centre, point_of(score)).is_some() {
                        assert_eq!(ranges.iter().filter(|it| it.contains(&score)).count(), 1);
                        inside += 1;
                    }
                }
            }
        }
        assert!(inside > 50_000, "{inside}");
    }
}
