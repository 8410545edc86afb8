//! What each write does to a key and replies, in terms that fit every data type.

/// How many members a set is given, or fields a hash, or keys a transaction.
pub const SLOTS: usize = 3;

/// A key's contents, with 0 for absent. A string or a counter uses the first slot only.
pub type Value = [u64; SLOTS];

/// The numbers in a reply. Nil is 0, and `OK` is 1.
pub type Told = [u64; SLOTS];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Ttl {
    #[default]
    None,
    /// It outlasts any run.
    Long,
    /// It may end at any moment, since nothing is assumed of the servers' clocks.
    Short,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    pub value: Value,
    pub ttl: Ttl,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum When {
    Always,
    Absent,
    Present,
}

/// Every number is positive, so that a slot is present exactly when it is not 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    Set {
        slot: usize,
        value: u64,
        when: When,
        ttl: Ttl,
    },
    /// Sets a member or field, or with the value 0 removes it.
    Put {
        slot: usize,
        value: u64,
    },
    /// Sets every member or field.
    Fill(u64),
    /// Adds to a counter, and learns nothing.
    Add(u64),
    Delete,
    Increment {
        slot: usize,
        delta: u64,
    },
    /// Appends a digit.
    Append(u64),
    /// Sets a string, and replies with the old one.
    Swap(u64),
    /// Deletes a string, and replies with it.
    Take,
    /// An SPOP that chose this member.
    Pop {
        slot: usize,
    },
    /// Sets a short TTL, or a long one where there is none, or removes the TTL.
    Expire(Ttl),
    SetEach(u64),
    DeleteEach,
    /// Renames a key to the next.
    Rename {
        slot: usize,
    },
    /// A transaction that adds the number to one key, swaps it into the next, and reads the third.
    Transact {
        slot: usize,
        number: u64,
    },
    /// A transaction that sets a key and the next, if the first is as it was `seen` under WATCH.
    CompareAndSet {
        slot: usize,
        seen: u64,
        value: u64,
    },
}

pub fn next(slot: usize) -> usize {
    (slot + 1) % SLOTS
}

impl Write {
    pub fn plain_set(slot: usize, value: u64) -> Self {
        Self::Set { slot, value, when: When::Always, ttl: Ttl::None }
    }

    /// Whether the reply is `OK` whatever the key holds.
    pub fn tells_nothing(self) -> bool {
        matches!(self, Self::Set { when: When::Always, .. } | Self::Add(_) | Self::SetEach(_))
    }

    /// Whether this reply means that the write left the key as it was.
    pub fn did_nothing(self, told: Told) -> bool {
        // HSET counts only the fields that are new.
        let overwrites =
            matches!(self, Self::Put { value: 1.., .. } | Self::Fill(_) | Self::Swap(_));
        told == Told::default() && !overwrites
    }

    pub fn apply(self, State { mut value, mut ttl }: State) -> (State, Told) {
        let before = value;
        let present = before.iter().filter(|&&held| held != 0).count() as u64;
        let mut told = Told::default();
        told[0] = match self {
            Self::Set { slot, when: When::Absent, .. } if before[slot] != 0 => 0,
            Self::Set { slot, when: When::Present, .. } if before[slot] == 0 => 0,
            Self::Set { slot, value: new, ttl: new_ttl, .. } => {
                (value[slot], ttl) = (new, new_ttl);
                1
            }
            Self::Put { slot, value: new } => {
                value[slot] = new;
                u64::from((before[slot] == 0) != (new == 0))
            }
            Self::Fill(new) => {
                value = [new; SLOTS];
                SLOTS as u64 - present
            }
            Self::Add(delta) => {
                value[0] += delta;
                1
            }
            Self::Delete | Self::DeleteEach => {
                value = Value::default();
                if self == Self::Delete { present.min(1) } else { present }
            }
            Self::Increment { slot, delta } => {
                value[slot] += delta;
                value[slot]
            }
            Self::Append(digit) => {
                value[0] = 10 * value[0] + digit;
                u64::from(value[0].ilog10() + 1)
            }
            Self::Swap(new) => {
                (value[0], ttl) = (new, Ttl::None);
                before[0]
            }
            Self::Take => std::mem::take(&mut value[0]),
            Self::Pop { .. } if present == 0 => 0,
            // No reply can name a member that was not there.
            Self::Pop { slot } if before[slot] == 0 => u64::MAX,
            Self::Pop { slot } => {
                value[slot] = 0;
                slot as u64 + 1
            }
            Self::Expire(_) if present == 0 => 0,
            Self::Expire(Ttl::Long) if ttl != Ttl::None => 0,
            Self::Expire(Ttl::None) if ttl == Ttl::None => 0,
            Self::Expire(new) => {
                ttl = new;
                1
            }
            Self::SetEach(new) => {
                value = [new; SLOTS];
                1
            }
            Self::Rename { slot } if before[slot] == 0 => 0,
            Self::Rename { slot } => {
                (value[slot], value[next(slot)]) = (0, before[slot]);
                1
            }
            Self::Transact { slot, number } => {
                (value[slot], value[next(slot)]) = (before[slot] + number, number);
                (told[1], told[2]) = (before[next(slot)], before[next(next(slot))]);
                value[slot]
            }
            Self::CompareAndSet { slot, seen, .. } if before[slot] != seen => 0,
            Self::CompareAndSet { slot, value: new, .. } => {
                (value[slot], value[next(slot)]) = (new, new);
                1
            }
        };
        let is_gone = value == Value::default();
        (if is_gone { State::default() } else { State { value, ttl } }, told)
    }
}
