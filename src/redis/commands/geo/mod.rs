//! Places on the Earth, as the members of a sorted set whose scores are geohashes.

mod grid;
mod query;
mod search;
mod sphere;

use self::grid::{point_of, score_of, standard_hash};
use self::query::{Form, destination, metres_in, point};
use self::search::{reply_with_distance, reply_with_point, show, show_or_store};
use self::sphere::Point;
use super::row::{Group, read, write};
use super::sorted_sets::{Conditions, add};
use super::syntax::{Outcome, SYNTAX};
use crate::redis::keyspace::values::SortedSet;
use crate::redis::keyspace::{Call, Edit, Keys, Served};
use crate::redis::resp::Replies;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Geo", name: "geo", commands: &[
    write("geoadd", -5, "key [NX|XX] [CH] longitude latitude member [...]", "Adds or moves members, and counts the new ones.", geoadd),
    read("geopos", -2, "key [member ...]", "The longitude and latitude of each member.", geopos),
    read("geohash", -2, "key [member ...]", "The standard geohash of each member.", geohash),
    read("geodist", -4, "key member member [M|KM|FT|MI]", "The distance between two members.", geodist),
    read("geosearch", -7, "key FROMMEMBER member|FROMLONLAT longitude latitude BYRADIUS radius unit|BYBOX width height unit [ASC|DESC] [COUNT n [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
        "The members within a circle or a box.", |call| show(call, Form::Search)),
    write("geosearchstore", -8, "destination key FROMMEMBER member|FROMLONLAT longitude latitude BYRADIUS radius unit|BYBOX width height unit [ASC|DESC] [COUNT n [ANY]] [STOREDIST]",
        "Stores GEOSEARCH.", |edit| show_or_store(edit, Form::SearchStore)).on(Keys::Leading(2)),
    write("georadius", -6, "key longitude latitude radius unit [ASC|DESC] [COUNT n [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH] [STORE key|STOREDIST key]",
        "Gives or stores the members within a circle.", |edit| show_or_store(edit, Form::Radius { may_store: true })).on(Keys::Movable(1, destination)),
    write("georadiusbymember", -5, "key member radius unit [ASC|DESC] [COUNT n [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH] [STORE key|STOREDIST key]",
        "The same, around a member.", |edit| show_or_store(edit, Form::RadiusByMember { may_store: true })).on(Keys::Movable(1, destination)),
    read("georadius_ro", -6, "key longitude latitude radius unit [ASC|DESC] [COUNT n [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
        "GEORADIUS, as a read.", |call| show(call, Form::Radius { may_store: false })),
    read("georadiusbymember_ro", -5, "key member radius unit [ASC|DESC] [COUNT n [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
        "GEORADIUSBYMEMBER, as a read.", |call| show(call, Form::RadiusByMember { may_store: false })),
] };

fn geoadd(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (mut flags, mut places) = ([false; 3], args.skip(1));
    while let Some(flag) = ["nx", "xx", "ch"].iter().position(|it| places.is(0, it)) {
        (flags[flag], places) = (true, places.skip(1));
    }
    let [only_new, only_existing, counts_changed] = flags;
    if places.is_empty() || !places.len().is_multiple_of(3) || only_new && only_existing {
        return Err(SYNTAX.into());
    }
    let scored = |at| Ok((places.at(at + 2), score_of(point(places.skip(at))?)));
    let members: Vec<_> = (0..places.len()).step_by(3).map(scored).collect::<Outcome<_>>()?;
    let conditions = Conditions { only_new, only_existing, counts_changed, ..Default::default() };
    add(keys, args.at(0), conditions, members).map(|count| reply.integer(count))
}

fn locate(set: Option<&SortedSet>, name: &[u8]) -> Option<Point> {
    set?.score(name).map(point_of)
}

fn each_point(call: &mut Call<'_, '_>, show: fn(&mut Replies<'_>, Option<Point>)) -> Served {
    let (set, names) = (call.holding()?, call.args.skip(1));
    call.reply.array(names.len());
    names.iter().try_for_each(|name| {
        show(&mut call.reply, locate(set, name));
        call.require_room(0)
    })
}

fn geopos(call: &mut Call<'_, '_>) -> Served {
    each_point(call, |reply, point| match point {
        Some(point) => reply_with_point(reply, point),
        None => reply.null_array(),
    })
}

fn geohash(call: &mut Call<'_, '_>) -> Served {
    each_point(call, |reply, point| match point {
        Some(point) => reply.bulk(standard_hash(point)),
        None => reply.bulk_or_null(None),
    })
}

fn geodist(call: &mut Call<'_, '_>) -> Served {
    let unit = match call.args.len() {
        3 => 1.0,
        4 => metres_in(call.args.at(3))?,
        _ => return Err(SYNTAX.into()),
    };
    let set = call.holding()?;
    match locate(set, call.args.at(1)).zip(locate(set, call.args.at(2))) {
        Some((from, to)) => reply_with_distance(&mut call.reply, from.distance_to(to) / unit),
        None => call.reply.bulk_or_null(None),
    }
    Ok(())
}
