//! The commands that only read.

use super::glob;
use super::job::{Listing, Op, Scan};
use super::prepare::{Run, Stop};
use super::record::{Kind, NEVER, Record, Value};
use super::table::Table;

impl<'a> Run<'a, '_> {
    #[inline]
    pub fn read(&mut self, op: Op) -> Result<(), Stop> {
        match op {
            Op::Get => {
                let value = self.string()?;
                self.reply.bulk_or_null(value);
            }
            Op::GetRange { start, end } => {
                let value = self.string()?.unwrap_or_default();
                self.reply.bulk(range_of(value, start, end));
            }
            Op::Strlen => {
                let length = self.string()?.map_or(0, <[u8]>::len);
                self.reply.integer(length);
            }
            Op::Ttl { in_ms } => self.ttl(in_ms)?,
            Op::Type => {
                let kind = self.look_up(self.args.at(0))?.0.kind();
                self.reply.simple(kind.map_or("none", Kind::name));
            }
            Op::Exists => {
                let mut found = 0;
                for key in self.args.iter() {
                    found += usize::from(self.look_up(key)?.0.kind().is_some());
                }
                self.reply.integer(found);
            }
            Op::GetMany => self.get_many()?,
            Op::CounterGet => {
                let count = self.parts(Kind::Counter)?.0.and_then(|parts| parts.counter);
                self.reply.integer(count.unwrap_or(0));
            }
            Op::ScanKeys { scan, kinds, shard, last } => {
                self.scan_keys(scan, kinds, shard, last)?
            }
            Op::MalformedScan(kind) => match self.parts(kind)?.0 {
                Some(_) => self.reply.error(self.args.at(1).escape_ascii()),
                None => self.page(0, Vec::new(), Listing::Names)?,
            },
            Op::Keys => {
                let keys = self.all_keys()?;
                let found = self.visible(keys.iter(self.store.hasher), [true; 4]);
                self.reply.array(found.len());
                self.list(found, Listing::Names)?;
            }
            Op::CountKeys => {
                let (keys, store) = (self.all_keys()?, self.store);
                let mut expired = 0;
                let time_ms = self.majority_ms.max(store.expiring.up_to_ms());
                for record in keys.overdue(store.hasher, time_ms) {
                    match store.unexpired(record) {
                        Value::Deleted => expired += 1,
                        _ => self.settle_deadline(record.deadline())?,
                    }
                }
                self.reply.integer(keys.live() - expired);
            }
            Op::Export { id, index } => {
                self.all_keys()?;
                let now_ms = self.effects.local_clock_ms();
                match self.store.exports.borrow_mut().chunk(self.store, id, index, now_ms) {
                    Ok(chunk) => self.reply.bulk_or_null(chunk.as_deref()),
                    Err(message) => self.reply.error(message),
                }
            }
            of_members => self.read_members(of_members)?,
        }
        Ok(())
    }

    fn read_members(&mut self, op: Op) -> Result<(), Stop> {
        let kind = match op {
            Op::HasMember(kind)
            | Op::CountMembers(kind)
            | Op::ListMembers(kind, _)
            | Op::ScanMembers(kind, _) => kind,
            Op::HasMembers => Kind::Set,
            _ => Kind::Hash,
        };
        let (empty, hasher, names) = (Table::default(), self.store.hasher, self.args.skip(1));
        let members = self.parts(kind)?.0.map_or(&empty, |parts| parts.members(kind));
        match op {
            Op::CountMembers(_) => self.reply.integer(members.live()),
            Op::ListMembers(_, listing) => {
                match (kind, listing) {
                    (Kind::Set, _) => self.reply.set(members.live()),
                    (_, Listing::Both) => self.reply.map(members.live()),
                    _ => self.reply.array(members.live()),
                }
                self.list(members.iter(hasher).filter(|it| it.is_live()), listing)?;
            }
            Op::ScanMembers(_, scan) => {
                let mut found = Vec::new();
                let next =
                    members.scan(hasher, scan.from, scan.count as usize, |it| found.push(it));
                found.retain(|it| glob::matches(names.at(0), it.name()));
                let listing = if kind == Kind::Hash { Listing::Both } else { Listing::Names };
                self.page(next.unwrap_or(0), found, listing)?;
            }
            _ => {
                if matches!(op, Op::GetFields | Op::HasMembers) {
                    self.reply.array(names.len());
                }
                for name in names.iter() {
                    let value = members.get(hasher, name).and_then(|it| it.value().bytes());
                    match op {
                        Op::GetField | Op::GetFields => self.element(value)?,
                        _ => self.reply.integer(u8::from(value.is_some())),
                    }
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn string(&mut self) -> Result<Option<&'a [u8]>, Stop> {
        match self.look_up(self.args.at(0))?.0 {
            Value::Parts(parts) if parts.kind().is_some() => Err(Stop::WrongType),
            value => Ok(value.bytes()),
        }
    }

    fn ttl(&mut self, in_ms: bool) -> Result<(), Stop> {
        match self.look_up(self.args.at(0))?.0 {
            Value::String { deadline, .. } if deadline != NEVER => {
                let left_ms = deadline.saturating_sub(self.now_ms()).min(i64::MAX as u64);
                self.reply.integer(if in_ms { left_ms } else { (left_ms + 500) / 1000 });
            }
            value => self.reply.integer(if value.kind().is_some() { -1 } else { -2 }),
        }
        Ok(())
    }

    /// A snapshot of several keys must be of one learned state, so it cannot use the draft.
    fn get_many(&mut self) -> Result<(), Stop> {
        self.reply.array(self.args.len());
        for key in self.args.iter() {
            if self.drafted(key).is_some() {
                return Err(Stop::Wait);
            }
            let value = self.look_up(key)?.0;
            self.element(value.bytes())?;
        }
        Ok(())
    }

    /// The key table, once the job's own writes are in it.
    fn all_keys(&mut self) -> Result<&'a Table, Stop> {
        if !self.draft.is_empty() {
            return Err(Stop::Wait);
        }
        Ok(&self.store.keys)
    }

    fn visible(
        &self,
        records: impl Iterator<Item = &'a Record>,
        kinds: [bool; 4],
    ) -> Vec<&'a Record> {
        let wanted = |record: &&Record| {
            self.store.unexpired(record).kind().is_some_and(|kind| kinds[kind as usize])
                && glob::matches(self.args.at(0), record.name())
        };
        records.filter(wanted).collect()
    }

    /// A cursor is a position, then eight bits of shard.
    fn scan_keys(
        &mut self,
        scan: Scan,
        kinds: [bool; 4],
        shard: u8,
        last: bool,
    ) -> Result<(), Stop> {
        let mut visited = Vec::new();
        let next = self
            .all_keys()?
            .scan(self.store.hasher, scan.from, scan.count as usize, |it| visited.push(it));
        let cursor = match next {
            Some(position) => position << 8 | u64::from(shard),
            None if last => 0,
            None => u64::from(shard) + 1,
        };
        let found = self.visible(visited.into_iter(), kinds);
        self.page(cursor, found, Listing::Names)
    }

    fn page(&mut self, cursor: u64, records: Vec<&Record>, listing: Listing) -> Result<(), Stop> {
        self.reply.array(2);
        self.reply.bulk(itoa::Buffer::new().format(cursor));
        self.reply.array(records.len() * if listing == Listing::Both { 2 } else { 1 });
        self.list(records, listing)
    }

    fn list<'r>(
        &mut self,
        records: impl IntoIterator<Item = &'r Record>,
        listing: Listing,
    ) -> Result<(), Stop> {
        for record in records {
            // An overdue key is not listed: it expires first, and the command runs again.
            self.settle_deadline(record.deadline())?;
            if listing != Listing::Values {
                self.element(Some(record.name()))?;
            }
            if listing != Listing::Names {
                self.element(record.value().bytes())?;
            }
        }
        Ok(())
    }

    fn element(&mut self, bytes: Option<&[u8]>) -> Result<(), Stop> {
        if self.reply.out.len() + bytes.map_or(0, <[u8]>::len) > self.reply_limit {
            return Err(Stop::ReplyTooLarge);
        }
        self.reply.bulk_or_null(bytes);
        Ok(())
    }
}

/// GETRANGE's inclusive range, in which negative offsets count from the end.
fn range_of(value: &[u8], start: i64, end: i64) -> &[u8] {
    if start < 0 && end < 0 && start > end {
        return &[];
    }
    let resolve = |offset: i64| if offset < 0 { (offset + value.len() as i64).max(0) } else { offset } as usize;
    value.get(resolve(start)..value.len().min(resolve(end).saturating_add(1))).unwrap_or_default()
}
