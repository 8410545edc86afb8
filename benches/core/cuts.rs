//! What cuts add to learning a set: at the replica that marks, from holding batches to applying them.

use criterion::{BenchmarkId, Criterion, Throughput};
use larsm::internals::agreement::cuts::{Cut, Cuts, Element, Elements, Mark, Stretch};
use larsm::internals::lattice::{CommandId, CommandSet, Incarnation, Origin, ReplicaIndex};

fn origin(replica: u8) -> Origin {
    Origin::new(ReplicaIndex(replica), Incarnation::FIRST)
}

/// One origin makes every mark, and another every batch.
struct Known {
    marker: Origin,
    batches: Element,
    /// All before it are applied.
    last_mark: Option<(CommandId, Mark)>,
}

impl Elements for Known {
    fn element(&self, id: CommandId) -> Option<Element> {
        if id.origin != self.marker {
            return Some(self.batches);
        }
        let (_, mark) = self.last_mark.as_ref()?;
        Some(Element::Mark { round: mark.round, is_cut: mark.cut.is_some() })
    }

    fn cut(&self, id: CommandId) -> Option<Cut> {
        self.last_mark.as_ref().filter(|(last, _)| *last == id)?.1.cut.clone()
    }
}

struct Learner {
    cuts: Cuts,
    known: Known,
    learned: CommandSet,
    stretch: Stretch,
    batches: u64,
}

impl Learner {
    fn new(batches: Element) -> Self {
        let (cuts, learned, stretch) = Default::default();
        let known = Known { marker: origin(0), batches, last_mark: None };
        Self { cuts, known, learned, stretch, batches: 0 }
    }

    /// Learns more batches, then any marks that they need, and says how many it could apply.
    fn take(&mut self, count: u64) -> u64 {
        for counter in self.batches..self.batches + count {
            assert!(self.learned.insert(CommandId { origin: origin(1), counter }));
        }
        self.batches += count;
        let mut applied = 0;
        loop {
            self.cuts.learn(&self.learned, &self.known, drop).unwrap();
            while self.cuts.next(&self.known, &mut self.stretch) {
                applied += self.stretch.commuting.len() + self.stretch.ordered.len();
            }
            let (me, last) = (self.known.marker, self.known.last_mark.as_ref().map(|it| it.0));
            let Some(mark) = self.cuts.next_mark(me, last, true) else { return applied as u64 };
            let id = CommandId { origin: me, counter: last.map_or(0, |it| it.counter + 1) };
            assert!(self.learned.insert(id));
            self.known.last_mark = Some((id, mark));
        }
    }
}

pub fn bench(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("cuts");
    for (name, batches) in [("commuting", Element::Commuting), ("ordered", Element::Ordered)] {
        for count in [1, 64] {
            let mut learner = Learner::new(batches);
            group.throughput(Throughput::Elements(count));
            group.bench_function(BenchmarkId::new(name, count), |bencher| {
                bencher.iter(|| assert_eq!(learner.take(count), count));
            });
        }
    }
}
