//! Points, distances and shapes on the Earth. The trigonometry is `libm`'s, which every host shares.

use libm::{asin, cos, sin};

/// In metres, as Redis has it.
const EARTH_RADIUS: f64 = 6_372_797.560_856;
const DEGREE: f64 = std::f64::consts::PI / 180.0;

/// In degrees.
#[derive(Clone, Copy, Default)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    fn angle_north_to(self, other: Self) -> f64 {
        other.latitude * DEGREE - self.latitude * DEGREE
    }

    /// In metres, by the haversine formula.
    pub fn distance_to(self, other: Self) -> f64 {
        let across = sin((other.longitude * DEGREE - self.longitude * DEGREE) / 2.0);
        if across == 0.0 {
            return EARTH_RADIUS * self.angle_north_to(other).abs();
        }
        let along = sin(self.angle_north_to(other) / 2.0);
        let narrowing = cos(self.latitude * DEGREE) * cos(other.latitude * DEGREE);
        // Rounding may pass 1 between antipodes, and the arc sine of that is NaN.
        let haversine = (along * along + narrowing * across * across).min(1.0);
        2.0 * EARTH_RADIUS * asin(haversine.sqrt())
    }
}

/// In metres from its centre.
#[derive(Clone, Copy)]
pub enum Shape {
    Circle { radius: f64 },
    Box { half_width: f64, half_height: f64 },
}

impl Shape {
    /// How far a point is from the centre, if it lies within.
    pub fn distance_within(self, centre: Point, point: Point) -> Option<f64> {
        match self {
            Self::Circle { radius } => Some(centre.distance_to(point)).filter(|&it| it <= radius),
            Self::Box { half_width, half_height } => {
                let abreast = Point { longitude: centre.longitude, ..point };
                let is_within = EARTH_RADIUS * point.angle_north_to(centre).abs() <= half_height
                    && point.distance_to(abreast) <= half_width;
                is_within.then(|| centre.distance_to(point))
            }
        }
    }

    /// The distance to its farthest point, were the Earth flat.
    pub fn reach(self) -> f64 {
        match self {
            Self::Circle { radius } => radius,
            Self::Box { half_width: x, half_height: y } => (x * x + y * y).sqrt(),
        }
    }

    /// The degrees of longitude and of latitude that it spans on each side of the centre.
    pub fn spread(self, centre: Point) -> [f64; 2] {
        let (across, along) = match self {
            Self::Circle { radius } => (radius, radius),
            Self::Box { half_width, half_height } => (half_width, half_height),
        };
        let latitudes = along / EARTH_RADIUS / DEGREE;
        // Meridians are closest at the edge that is nearer to a pole.
        let narrowing = cos((centre.latitude.abs() + latitudes) * DEGREE);
        [across / EARTH_RADIUS / narrowing / DEGREE, latitudes]
    }
}
