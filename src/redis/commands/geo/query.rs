//! The arguments of a search.

use std::ops::Range;

use super::grid::{is_on_the_map, point_of};
use super::sphere::{Point, Shape};
use crate::redis::commands::syntax::{Outcome, SYNTAX, integer};
use crate::redis::keyspace::values::SortedSet;
use crate::redis::resp::{Args, parse_double};

/// From the first two arguments.
pub fn point(args: Args<'_>) -> Outcome<Point> {
    let degrees = |at| parse_double(args.at(at)).ok_or("ERR value is not a valid float");
    let point @ Point { longitude, latitude } =
        Point { longitude: degrees(0)?, latitude: degrees(1)? };
    if !is_on_the_map(point) {
        return Err(
            format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}").into()
        );
    }
    Ok(point)
}

pub fn metres_in(unit: &[u8]) -> Outcome<f64> {
    match &*unit.to_ascii_lowercase() {
        b"m" => Ok(1.0),
        b"km" => Ok(1000.0),
        b"ft" => Ok(0.3048),
        b"mi" => Ok(1609.34),
        _ => Err("ERR unsupported unit provided. please use M, KM, FT, MI".into()),
    }
}

/// Where GEORADIUS or GEORADIUSBYMEMBER names a key to store in. The last one counts.
pub fn destination(args: Args<'_>) -> Range<usize> {
    let (mut at, mut found) = (4, 0..0);
    while at + 1 < args.len() {
        if args.is(at, "store") || args.is(at, "storedist") {
            at += 1;
            found = at..at + 1;
        }
        at += 1;
    }
    found
}

/// Which command it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Radius { may_store: bool },
    RadiusByMember { may_store: bool },
    Search,
    SearchStore,
}

impl Form {
    pub fn source(self, args: Args<'_>) -> &[u8] {
        args.at(usize::from(self == Self::SearchStore))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    Nearest,
    Farthest,
}

#[derive(Default)]
pub struct Query {
    /// It has no meaning if the key is missing.
    pub centre: Point,
    pub shape: Option<Shape>,
    /// In metres.
    pub unit: f64,
    pub order: Option<Order>,
    pub count: Option<usize>,
    /// The first `count` that are found will do.
    pub takes_any: bool,
    pub shows_distance: bool,
    pub shows_hash: bool,
    pub shows_point: bool,
    pub stores_distance: bool,
    stores: bool,
    is_from_member: bool,
    is_from_point: bool,
}

impl Query {
    pub fn parse(form: Form, args: Args<'_>, set: Option<&SortedSet>) -> Outcome<Self> {
        let mut query = Self::default();
        let mut options = query.read_leading(form, args, set)?;
        while !options.is_empty() {
            options = options.skip(1 + query.read_option(form, options, set)?);
        }
        query.check(form)?;
        if query.count.is_some() && !query.takes_any {
            query.order.get_or_insert(Order::Nearest);
        }
        Ok(query)
    }

    pub fn details(&self) -> usize {
        [self.shows_distance, self.shows_hash, self.shows_point].map(usize::from).iter().sum()
    }

    /// Returns the options.
    fn read_leading<'a>(
        &mut self,
        form: Form,
        args: Args<'a>,
        set: Option<&SortedSet>,
    ) -> Outcome<Args<'a>> {
        let used = match form {
            Form::Radius { .. } => {
                self.centre = point(args.skip(1))?;
                self.read_circle(args.skip(3))?;
                5
            }
            // Redis does not look at the radius then.
            Form::RadiusByMember { .. } if set.is_none() => 4,
            Form::RadiusByMember { .. } => {
                self.read_member(args.at(1), set)?;
                self.read_circle(args.skip(2))?;
                4
            }
            Form::Search => 1,
            Form::SearchStore => {
                self.stores = true;
                2
            }
        };
        Ok(args.skip(used))
    }

    /// Returns the number of values that follow the option's name.
    fn read_option(
        &mut self,
        form: Form,
        option: Args<'_>,
        set: Option<&SortedSet>,
    ) -> Outcome<usize> {
        let (name, values) = (option.at(0).to_ascii_lowercase(), option.skip(1));
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        let may_store = matches!(
            form,
            Form::Radius { may_store: true } | Form::RadiusByMember { may_store: true }
        );
        match (&*name, values.len()) {
            (b"withdist", _) => self.shows_distance = true,
            (b"withhash", _) => self.shows_hash = true,
            (b"withcoord", _) => self.shows_point = true,
            (b"any", _) => self.takes_any = true,
            (b"asc", _) => self.order = Some(Order::Nearest),
            (b"desc", _) => self.order = Some(Order::Farthest),
            (b"storedist", _) if form == Form::SearchStore => self.stores_distance = true,
            (b"count", 1..) => {
                let count = usize::try_from(integer(values.at(0))?).ok().filter(|&it| it > 0);
                self.count = Some(count.ok_or("ERR COUNT must be > 0")?);
                return Ok(1);
            }
            (b"store" | b"storedist", 1..) if may_store => {
                (self.stores, self.stores_distance) = (true, name != b"store");
                return Ok(1);
            }
            (b"frommember", 1..) if is_search && !self.is_from_point => {
                self.is_from_member = true;
                return self.read_member(values.at(0), set).map(|()| 1);
            }
            (b"fromlonlat", 2..) if is_search && !self.is_from_member => {
                (self.centre, self.is_from_point) = (point(values)?, true);
                return Ok(2);
            }
            (b"byradius", 2..) if is_search && !matches!(self.shape, Some(Shape::Box { .. })) => {
                return self.read_circle(values).map(|()| 2);
            }
            (b"bybox", 3..) if is_search && !matches!(self.shape, Some(Shape::Circle { .. })) => {
                return self.read_box(values).map(|()| 3);
            }
            _ => return Err(SYNTAX),
        }
        Ok(0)
    }

    fn read_member(&mut self, name: &[u8], set: Option<&SortedSet>) -> Outcome {
        if let Some(set) = set {
            let score = set.score(name).ok_or("ERR could not decode requested zset member")?;
            self.centre = point_of(score);
        }
        Ok(())
    }

    fn read_circle(&mut self, args: Args<'_>) -> Outcome {
        let radius = parse_double(args.at(0)).ok_or("ERR need numeric radius")?;
        if radius < 0.0 {
            return Err("ERR radius cannot be negative".into());
        }
        self.unit = metres_in(args.at(1))?;
        self.shape = Some(Shape::Circle { radius: radius * self.unit });
        Ok(())
    }

    fn read_box(&mut self, args: Args<'_>) -> Outcome {
        let width = parse_double(args.at(0)).ok_or("ERR need numeric width")?;
        let height = parse_double(args.at(1)).ok_or("ERR need numeric height")?;
        if width < 0.0 || height < 0.0 {
            return Err("ERR height or width cannot be negative".into());
        }
        self.unit = metres_in(args.at(2))?;
        let [half_width, half_height] = [width, height].map(|it| it * self.unit / 2.0);
        self.shape = Some(Shape::Box { half_width, half_height });
        Ok(())
    }

    fn check(&self, form: Form) -> Outcome {
        let search = match form {
            Form::Search => Some("GEOSEARCH"),
            Form::SearchStore => Some("GEOSEARCHSTORE"),
            Form::Radius { .. } | Form::RadiusByMember { .. } => None,
        };
        let problem = match search {
            _ if self.stores && self.details() > 0 => format!(
                "{} is not compatible with WITHDIST, WITHHASH and WITHCOORD options",
                search.unwrap_or("STORE option in GEORADIUS")
            ),
            Some(name) if !self.is_from_member && !self.is_from_point => {
                format!("exactly one of FROMMEMBER or FROMLONLAT can be specified for {name}")
            }
            Some(name) if self.shape.is_none() => {
                format!("exactly one of BYRADIUS and BYBOX can be specified for {name}")
            }
            _ if self.takes_any && self.count.is_none() => {
                "the ANY argument requires COUNT argument".to_owned()
            }
            _ => return Ok(()),
        };
        Err(format!("ERR {problem}").into())
    }
}
