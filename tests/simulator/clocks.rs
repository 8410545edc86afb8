//! Each replica's wall clock, and what the clocks did while a client waited.

pub type Micros = u64;
pub const MS: Micros = 1000;
pub const EPOCH_MS: u64 = 1_800_000_000_000;

/// Peers count on a clock as they last heard it for this long, so it runs on after a jump.
const RUN_ON_MS: u64 = 700;

pub struct Clocks {
    offsets_ms: Vec<i64>,
    /// For each clock, the offsets that it had before its jumps, and until when.
    earlier: Vec<Vec<(i64, Micros)>>,
    /// Each set of replicas that has been, or may become, the members.
    pub memberships: Vec<Vec<usize>>,
}

impl Clocks {
    pub fn new(replicas: usize, founders: usize) -> Self {
        Self {
            offsets_ms: vec![0; replicas],
            earlier: vec![Vec::new(); replicas],
            memberships: vec![(0..founders).collect()],
        }
    }

    pub fn read(&self, replica: usize, now: Micros) -> u64 {
        (EPOCH_MS + now / MS).saturating_add_signed(self.offsets_ms[replica])
    }

    pub fn set_offset(&mut self, replica: usize, offset_ms: i64, now: Micros) {
        self.earlier[replica].push((self.offsets_ms[replica], now));
        self.offsets_ms[replica] = offset_ms;
    }

    pub fn peak(&self, replica: usize, now: Micros) -> u64 {
        let shown = |&(offset_ms, until): &(i64, Micros)| {
            (EPOCH_MS + (now / MS).min(until / MS + RUN_ON_MS)).saturating_add_signed(offset_ms)
        };
        self.earlier[replica].iter().map(shown).fold(self.read(replica, now), u64::max)
    }

    /// What the fastest clock would show if it had never been set back.
    pub fn fastest(&self, now: Micros) -> u64 {
        let earlier = self.earlier.iter().flatten().map(|(offset_ms, _)| offset_ms);
        let offset_ms = earlier.chain(&self.offsets_ms).max().copied().unwrap_or(0);
        (EPOCH_MS + now / MS).saturating_add_signed(offset_ms)
    }

    /// The highest time that the clocks of a majority have each shown.
    fn majority_peak(&self, now: Micros) -> u64 {
        let among = |members: &Vec<usize>| {
            let mut peaks: Vec<_> = members.iter().map(|&it| self.peak(it, now)).collect();
            peaks.sort_unstable();
            peaks[(peaks.len() - 1) / 2]
        };
        self.memberships.iter().map(among).max().unwrap_or(0)
    }
}

/// A place in the order of everything that clients and checks observe.
pub type Moment = i64;

/// From a request to its reply.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub call: Moment,
    pub reply: Moment,
    /// A new deadline counts from no later than this.
    pub fastest_ms: u64,
    /// No clock showed less, so a deadline up to here must have passed, and a new one counts from
    /// no earlier.
    pub slowest_ms: u64,
    /// No majority has ever shown more, so a deadline beyond this must not have passed.
    pub majority_ms: u64,
}

impl Window {
    pub fn open(call: Moment) -> Self {
        Self { call, reply: call, fastest_ms: 0, slowest_ms: u64::MAX, majority_ms: 0 }
    }

    /// To be called at both ends, and on both sides of each jump between them.
    pub fn watch(&mut self, clocks: &Clocks, now: Micros) {
        self.fastest_ms = clocks.fastest(now);
        let all = (0..clocks.offsets_ms.len()).map(|it| clocks.read(it, now));
        self.slowest_ms = all.fold(self.slowest_ms, u64::min);
        self.majority_ms = clocks.majority_peak(now);
    }

    /// For a write without an answer, which may run at a later time by any clock.
    pub fn left_open_until(self, reply: Moment) -> Self {
        Self { reply, fastest_ms: 1 << 60, slowest_ms: 0, majority_ms: 1 << 60, ..self }
    }

    pub fn through(self, later: Self) -> Self {
        Self { call: self.call, slowest_ms: self.slowest_ms.min(later.slowest_ms), ..later }
    }
}
