//! Making a link between a shard and the same shard on a peer.
//!
//! Both ends must be in one era, with the same members and shard count. With TLS, a caller's
//! certificate must name the host of the replica that it claims to be.

use std::rc::Rc;

use anyhow::{Context, bail, ensure};

use super::complaints::InFlux;
use super::executor::Executor;
use super::handshake::{DEADLINE, Greeting, Instance, Opening, caller_of};
use super::link::Link;
use super::mail::{Caller, Local, Port};
use super::preamble::same;
use super::reactor::{Socket, within};
use super::service::Service;
use super::shared::Shared;
use super::station::Station;
use crate::config::{host_of, tls};
use crate::lattice::ShardId;
use crate::membership::ReplicaId;
use crate::replica::Seat;

fn instance<S: Service>(shared: &Shared<S>, station: &Station<S>, shard: ShardId) -> Instance {
    let (record, shape) = (&station.record, &station.record.roster.shape);
    Instance {
        lineage: record.lineage,
        era: record.roster.era,
        members: shape.ids().map(|it| it.0).collect(),
        shards: shape.shards,
        shard: shard.0,
        is_guest: record.is_guest(),
        is_running: station.is_stored,
        boot: shared.boot,
        advertise: shared.own.address_for_clients(),
    }
}

fn require_same(ours: &Instance, theirs: &Instance) -> anyhow::Result<()> {
    let has_same_shape = (&ours.members, ours.shards) == (&theirs.members, theirs.shards);
    let one_will_follow = ours.lineage.is_some() != theirs.lineage.is_some() && !has_same_shape;
    let has_guest = ours.is_guest || theirs.is_guest;
    if let (Some(ours_is), Some(theirs_is)) = (ours.lineage, theirs.lineage) {
        let is_foreign = ours_is != theirs_is && (has_guest || ours.era != theirs.era);
        ensure!(!is_foreign, "its data is from another cluster");
    }
    if one_will_follow
        || ours.era != theirs.era
        || !(ours.is_running && theirs.is_running)
        || has_guest && ours.lineage != theirs.lineage
    {
        return Err(InFlux.into());
    }
    same("the membership", &ours.members, &theirs.members)?;
    same("the shard count", ours.shards, theirs.shards)?;
    ensure!(theirs.shard == ours.shard && ours.shard < ours.shards, "it asks for no shard of ours");
    Ok(())
}

async fn greet<S: Service>(
    shared: &Shared<S>,
    station: &Station<S>,
    (opening, meant): (Opening, Option<ReplicaId>),
    shard: ShardId,
) -> anyhow::Result<(ReplicaId, Box<Link>)> {
    let (record, own_instance) = (&station.record, || instance(shared, station, shard));
    let (certificate, we_dialled) = (opening.certificate.clone(), opening.we_dialled);
    let ours = Greeting::new(&shared.config, Some(record.id), Some(own_instance()));
    let judge = |theirs: Greeting| {
        let (id, theirs) = theirs.id.zip(theirs.instance).context("it is not a replica")?;
        require_same(&own_instance(), &theirs)?;
        ensure!(meant.is_none_or(|it| it == id), "replica {id} answers at that address");
        match (theirs.is_guest, record.roster.shape.has(id)) {
            (false, is_member) => ensure!(is_member, "it is not a member"),
            (true, false) if station.invites(id) && !record.is_guest() => {}
            (true, _) => return Err(InFlux.into()),
        }
        let address = shared.address_of(id).unwrap_or_default();
        if certificate.is_some_and(|it| !tls::is_certificate_for(&it, &address)) {
            shared.access.suspect_move();
            let host = host_of(&address);
            bail!("it claims to be replica {id}, but its certificate is not for {host}");
        }
        Ok((id, theirs))
    };
    let (stream, (id, theirs)) = opening.greet(&shared.config, &ours, judge).await?;
    let printable = |address: String| address.replace(|it: char| !it.is_ascii_graphic(), "?");
    shared.stats.set_address(id, theirs.advertise.map(printable));
    Ok((id, Link::new(stream, theirs.boot, we_dialled == (record.id < id))))
}

pub async fn dial<S: Service>(
    executor: Rc<Executor<S>>,
    (port, shard): (Rc<Port<S::Machine>>, ShardId),
    seat: Seat,
    peer: ReplicaId,
) {
    let shared = &*executor.shared;
    let (access, station) = (shared.access.get(), shared.station.get());
    let address = shared.address_of(peer).unwrap_or_default();
    let attempt = async {
        if address.is_empty()
            || (station.layout.folder, station.record.seat()) != (port.folder, seat)
        {
            return Err(InFlux.into());
        }
        let socket = shared.dialers.dial(Some(peer), &address).await?;
        within(DEADLINE, async {
            let credentials = (&shared.config, access.tls.as_ref());
            let opening = Opening::call(credentials, socket, &address, shard).await?;
            greet(shared, &station, (opening, Some(peer)), shard).await
        })
        .await
    };
    let outcome = attempt.await.map_err(|error| shared.complaints.log(&address, &error));
    port.inbox.send(Local::Link(seat, peer, outcome.ok().map(|(_, link)| link)));
}

pub async fn accept<S: Service>(executor: Rc<Executor<S>>, caller: Caller) {
    let (shared, Caller { socket, preamble, permit: _permit }) = (&*executor.shared, caller);
    let (caller, access) = (caller_of(&socket), shared.access.get());
    let attempt = within(DEADLINE, async {
        let credentials = (&shared.config, access.tls.as_ref());
        let opening = Opening::answer(credentials, Socket::adopt(socket)?, preamble).await?;
        let station = shared.station.get();
        let (peer, link) = greet(shared, &station, (opening, None), preamble.shard).await?;
        let port = executor.port(station.layout.folder, preamble.shard).ok_or(InFlux)?;
        port.inbox.send(Local::Link(station.record.seat(), peer, Some(link)));
        Ok(())
    });
    if let Err(error) = attempt.await {
        shared.complaints.log(&caller, &error);
    }
}
