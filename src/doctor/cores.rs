//! Where the threads go: a core each, off each other's hyperthreads, and on the card's NUMA node.

use super::Checks;
use super::machine::numbers;

impl Checks<'_> {
    pub(super) fn cores(&mut self) {
        let (machine, threads) = (self.machine, self.plan.len());
        let cores: Vec<usize> = self.plan.iter().filter_map(|thread| thread.core).collect();
        let cards: Vec<_> = self
            .config
            .dpdk
            .ports
            .iter()
            .filter_map(|port| Some((port.name(), machine.node_of(port)?)))
            .collect();
        let is_used = |node: &u64| machine.cores_of(*node).iter().any(|core| cores.contains(core));
        let nodes: Vec<u64> = machine.nodes().into_iter().filter(is_used).collect();
        let remedy = self.best_cores(cards.first().map(|card| card.1).or(nodes.first().copied()));

        let mut pairs = cores
            .iter()
            .enumerate()
            .flat_map(|(at, &core)| cores[..at].iter().map(move |&other| (other, core)));
        match pairs.find(|&(other, core)| self.siblings(core).contains(&other)) {
            _ if !self.config.threads.pin => {
                self.advise("cores", "threads are not pinned", "remove threads.pin = false")
            }
            _ if cores.is_empty() => self.advise(
                "cores",
                format!("{threads} threads outnumber the cores, so none is pinned"),
                &remedy,
            ),
            Some((other, core)) if other == core => {
                self.advise("cores", format!("two threads share core {core}"), &remedy)
            }
            Some((other, core)) => {
                self.advise("cores", format!("{other} and {core} are hyperthreads of one core"), &remedy)
            }
            None => self.ok("cores", format!("each of {threads} thread(s) has a core of its own: {cores:?}")),
        }
        match cards.iter().find(|card| nodes.iter().any(|&node| node != card.1)) {
            Some((name, node)) => self.advise(
                "NUMA",
                format!("{name} is on node {node}, but the threads are on {nodes:?}"),
                remedy,
            ),
            None if nodes.len() > 1 => {
                self.advise("NUMA", format!("the threads are spread over the nodes {nodes:?}"), remedy)
            }
            None if machine.nodes().is_empty() => self.ok("NUMA", "there is one node"),
            None => self.ok("NUMA", "the threads and any cards share a node"),
        }
    }

    /// The hyperthreads of its core, itself among them.
    fn siblings(&self, core: usize) -> Vec<usize> {
        let list =
            self.machine.text(format!("sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list"));
        list.map_or(vec![core], |list| numbers(&list))
    }

    /// A whole core for each thread, from the top of a node or of the machine.
    fn best_cores(&self, node: Option<u64>) -> String {
        let online = || numbers(&self.machine.text("sys/devices/system/cpu/online").unwrap_or_default());
        let mut cores = node.map_or_else(online, |node| self.machine.cores_of(node));
        cores.retain(|&core| self.siblings(core).first() == Some(&core));
        cores.reverse();
        match cores.get(..self.plan.len()) {
            Some(cores) => format!("set threads.cores = {cores:?}"),
            None => format!(
                "there are {} whole cores to use, so lower threads.workers or threads.receivers",
                cores.len()
            ),
        }
    }
}
