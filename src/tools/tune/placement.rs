//! The CPUs of this host, and the ways to place executors on them.

use std::fs;

const MAX_CPUS: usize = libc::CPU_SETSIZE as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Placement {
    /// The kernel moves executors as it likes
    Unpinned,
    /// Each executor is pinned to a physical core
    Cores,
    /// Each executor is pinned to a hardware thread, siblings included
    Threads,
}

impl Placement {
    pub const ALL: [Self; 3] = [Self::Unpinned, Self::Cores, Self::Threads];

    pub fn name(self) -> &'static str {
        match self {
            Self::Unpinned => "unpinned",
            Self::Cores => "cores",
            Self::Threads => "threads",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CpuList(pub Vec<usize>);

impl CpuList {
    /// Parses the kernel's notation, such as `0-3,8`.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let mut cpus = Vec::new();
        for part in text.trim().split(',') {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            match (first.parse::<usize>(), last.parse()) {
                (Ok(first), Ok(last)) if first <= last && last < MAX_CPUS => {
                    cpus.extend(first..=last)
                }
                _ => return Err("expected CPU numbers and ranges, such as 0-3,8"),
            }
        }
        cpus.sort();
        cpus.dedup();
        Ok(Self(cpus))
    }
}

/// CPUs grouped by the physical core that they share.
pub struct Topology(Vec<Vec<usize>>);

impl Topology {
    pub fn read(cpus: &CpuList) -> Self {
        let first_sibling = |&cpu: &usize| {
            let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
            let siblings =
                fs::read_to_string(path).ok().and_then(|list| CpuList::parse(&list).ok());
            siblings.map_or(cpu, |siblings| siblings.0[0])
        };
        let mut cpus: Vec<_> = cpus.0.iter().map(|cpu| (first_sibling(cpu), *cpu)).collect();
        cpus.sort();
        let cores = cpus.chunk_by(|a, b| a.0 == b.0);
        Self(cores.map(|core| core.iter().map(|&(_, cpu)| cpu).collect()).collect())
    }

    /// The `cpus` of each replica. Replicas share a CPU only if there are too few to go round.
    pub fn assign(&self, placement: Placement, replicas: usize, shards: usize) -> Vec<Vec<usize>> {
        let pool: Vec<_> = match placement {
            Placement::Unpinned => return Vec::new(),
            Placement::Cores => self.0.iter().map(|core| core[0]).collect(),
            Placement::Threads => self.0.concat(),
        };
        let share = (pool.len() / replicas).max(1);
        let of_replica = |replica: usize| pool.iter().copied().cycle().skip(replica * share);
        (0..replicas).map(|replica| of_replica(replica).take(share.min(shards)).collect()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_lists_use_the_kernels_notation() {
        assert_eq!(CpuList::parse("\t8,0-2,1\n"), Ok(CpuList(vec![0, 1, 2, 8])));
        for text in ["", "3-1", "0-99999999999", "a", "1,"] {
            assert!(CpuList::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn replicas_get_their_own_cpus_while_there_are_enough() {
        let host = Topology(vec![vec![0, 4], vec![1, 5], vec![2, 6], vec![3, 7]]);
        assert_eq!(host.assign(Placement::Cores, 2, 8), [[0, 1], [2, 3]]);
        assert_eq!(host.assign(Placement::Cores, 2, 1), [[0], [2]]);
        assert_eq!(host.assign(Placement::Threads, 2, 8), [[0, 4, 1, 5], [2, 6, 3, 7]]);
        assert_eq!(host.assign(Placement::Cores, 5, 2), [[0], [1], [2], [3], [0]]);
        assert!(host.assign(Placement::Unpinned, 3, 2).is_empty());
    }
}
