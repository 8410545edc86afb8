//! A machine with both kinds of update, which can be given one flaw. Tickets are added to a stock,
//! sold one by one, and withdrawn all at once.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::SystemTime;

use larsm::{Effects, Snapshot, Stamp, StateMachine, Turn, Upkeep};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    SellsInTableOrder,
    SellsTheLastApplied,
    RecordsTheClock,
    RecordsAGlobalCount,
    RecordsItsUpkeep,
    SellsWhatTheUpdatePrefers,
    SnapshotOmitsTheSerial,
    RewindForgetsTheTicket,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Order {
    /// `prepare` takes the ticket out, and notes the season that it is good for.
    Add {
        ticket: Option<u16>,
        prepared: Option<(u16, u8)>,
        rewinds: u32,
    },
    Sell {
        preferred: u16,
        sale: Option<Sale>,
    },
    /// A fence, so that no ticket of one season is sold in the next.
    NewSeason,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sale {
    pub ticket: u16,
    pub serial: u32,
    pub level: u32,
}

impl Order {
    pub const SELL: Self = Self::Sell { preferred: 0, sale: None };

    pub fn add(ticket: u16) -> Self {
        Self::Add { ticket: Some(ticket), prepared: None, rewinds: 0 }
    }
}

/// Each ticket with the season in which its addition was prepared.
pub type Stock = BTreeSet<(u16, u8)>;

#[derive(Clone, Default)]
pub struct Tickets {
    stock: Stock,
    season: u8,
    serial: u32,
    last_applied: (u16, u8),
    upkeeps: u32,
    pub flaw: Option<Flaw>,
    pub level: u32,
    /// Once set, the next sale on this replica takes the wrong ticket, as bad memory might make it.
    pub slips: Arc<AtomicBool>,
}

impl Tickets {
    pub fn with(flaw: Flaw) -> Self {
        Self { flaw: Some(flaw), ..Self::default() }
    }

    fn pick(&self, order: Option<&Order>) -> Option<(u16, u8)> {
        let wanted = match (self.flaw, order) {
            (Some(Flaw::SellsInTableOrder), _) => {
                HashSet::<_>::from_iter(self.stock.clone()).into_iter().next()
            }
            (Some(Flaw::SellsTheLastApplied), _) => Some(self.last_applied),
            (Some(Flaw::SellsWhatTheUpdatePrefers), Some(&Order::Sell { preferred, .. })) => {
                Some((preferred, self.season))
            }
            _ if self.slips.swap(false, SeqCst) => self.stock.last().copied(),
            _ => None,
        };
        wanted.filter(|it| self.stock.contains(it)).or(self.stock.first().copied())
    }

    fn stray_number(&self) -> u64 {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        match self.flaw {
            Some(Flaw::RecordsTheClock) => SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs(),
            Some(Flaw::RecordsAGlobalCount) => COUNT.fetch_add(1, SeqCst),
            Some(Flaw::RecordsItsUpkeep) => self.upkeeps.into(),
            _ => 0,
        }
    }
}

fn encoded((ticket, season): (u16, u8)) -> [u8; 3] {
    let [low, high] = ticket.to_le_bytes();
    [low, high, season]
}

impl StateMachine for Tickets {
    type Update = Order;
    type Query = ();
    type Answer = Stock;

    fn prepare(&self, order: &mut Order, effects: &mut Effects<'_>) {
        if let Order::Add { ticket, prepared, .. } = order {
            *prepared = ticket.take().map(|ticket| (ticket, self.season));
            prepared.iter().for_each(|&it| _ = effects.push(&encoded(it)));
        }
    }

    fn rewind(&self, order: &mut Order) {
        if let Order::Add { ticket, prepared, rewinds } = order
            && self.flaw != Some(Flaw::RewindForgetsTheTicket)
        {
            (*ticket, *rewinds) = (prepared.take().map(|(ticket, _)| ticket), *rewinds + 1);
        }
    }

    fn apply(&mut self, effect: &[u8], _: Stamp) {
        self.last_applied = (u16::from_le_bytes([effect[0], effect[1]]), effect[2]);
        assert_eq!(self.last_applied.1, self.season, "an effect has got past a fence");
        self.stock.insert(self.last_applied);
    }

    fn is_ordered(&self, order: &Order) -> bool {
        !matches!(order, Order::Add { .. })
    }

    fn encode(&self, order: &mut Order, command: &mut Vec<u8>) {
        command.extend(if *order == Order::NewSeason { &b"season"[..] } else { b"sell" });
    }

    fn execute(&mut self, command: &[u8], turn: &mut Turn<'_>, order: Option<&mut Order>) {
        if command == b"season" {
            (self.stock, self.season) = (Stock::new(), self.season.wrapping_add(1));
            return turn.fence();
        }
        let Some(sold) = self.pick(order.as_deref()) else { return };
        self.stock.remove(&sold);
        self.serial += 1;
        turn.record(&encoded(sold));
        turn.record(&(u64::from(self.serial) + self.stray_number()).to_le_bytes());
        if let Some(Order::Sell { sale, .. }) = order {
            *sale = Some(Sale { ticket: sold.0, serial: self.serial, level: turn.level() });
        }
    }

    fn level(&self) -> u32 {
        self.level.max(1)
    }

    fn query(&self, (): &()) -> Stock {
        self.stock.clone()
    }

    fn snapshot(&self) -> Snapshot {
        let serial = if self.flaw == Some(Flaw::SnapshotOmitsTheSerial) { 0 } else { self.serial };
        let head = [&[self.season][..], &serial.to_le_bytes()].concat();
        // The last one that was applied comes last, so that it is restored as that.
        let mut stock = Vec::from_iter(self.stock.clone());
        stock.sort_by_key(|&it| it == self.last_applied);
        Box::new(std::iter::once(head).chain(stock.into_iter().map(|it| encoded(it).to_vec())))
    }

    fn restore(&mut self, chunk: &[u8]) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        match *chunk {
            [season, a, b, c, d] => {
                (self.season, self.serial) = (season, u32::from_le_bytes([a, b, c, d]));
            }
            _ => self.apply(chunk, Stamp::ZERO),
        }
        Ok(())
    }

    fn upkeep(&mut self, _: &mut Upkeep<Order>) {
        self.upkeeps += 1;
    }
}
