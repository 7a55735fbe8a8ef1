//! The hybrid policy of Rahman and Boutaba, as section 6 describes it: primaries split over the
//! shortest paths by a linear program, no backup booked, and restoration after a failure.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, ensure};
use good_lp::{Expression, ProblemVariables, ResolutionError, Solution, SolverModel, variable};
use sidestep_embedding::{Bandwidth, LinkId, NodeId, Request, Substrate};

use crate::embedder::Embedder;

const PATHS: usize = 6;
/// Flows are real numbers here. Shares of the largest link below this are rounding.
const ROUNDING: f64 = 1e-9;

type Paths = Rc<Vec<Vec<LinkId>>>;

pub(crate) struct Hbm {
    substrate: Arc<Substrate>,
    /// The largest capacity, which is the unit of flow.
    unit: f64,
    paths: HashMap<[NodeId; 2], Paths>,
    /// The rest are by link.
    detours: Vec<Paths>,
    free: Vec<f64>,
    /// Each network's flow.
    riders: Vec<BTreeMap<usize, f64>>,
    broken: Vec<Option<usize>>,
    /// By node.
    cpu_used: Vec<u64>,
    tenants: HashMap<usize, Tenant>,
}

struct Tenant {
    revenue: f64,
    cpu: Vec<(NodeId, u64)>,
    links: Vec<LinkId>,
}

/// Yen's algorithm, with links as vertices of their own so that parallel ones stay apart.
fn shortest_paths(substrate: &Substrate, ends: [NodeId; 2], avoid: Option<LinkId>) -> Paths {
    #[derive(Clone, Copy, PartialEq, Eq, Hash)]
    enum Vertex {
        Switch(NodeId),
        Link(LinkId),
    }
    let onward = |vertex: &Vertex| -> Vec<_> {
        match *vertex {
            Vertex::Switch(node) => substrate
                .links_at(node)
                .filter(|&l| Some(l) != avoid)
                .map(|l| (Vertex::Link(l), 1))
                .collect(),
            Vertex::Link(link) => substrate[link].ends.map(|end| (Vertex::Switch(end), 1)).into(),
        }
    };
    let [from, to] = ends.map(Vertex::Switch);
    let links = |(path, _): (Vec<Vertex>, u32)| {
        path.into_iter()
            .filter_map(|v| if let Vertex::Link(link) = v { Some(link) } else { None })
            .collect()
    };
    Rc::new(
        pathfinding::prelude::yen(&from, onward, |vertex| *vertex == to, PATHS)
            .into_iter()
            .map(links)
            .collect(),
    )
}

impl Hbm {
    pub(crate) fn new(substrate: Arc<Substrate>) -> Self {
        let links = substrate.links();
        let unit = links.clone().map(|link| substrate[link].capacity.0).max().unwrap_or(1) as f64;
        Self {
            unit,
            paths: HashMap::new(),
            detours: links
                .clone()
                .map(|link| shortest_paths(&substrate, substrate[link].ends, Some(link)))
                .collect(),
            free: links.clone().map(|link| substrate[link].primary_pool.0 as f64 / unit).collect(),
            riders: vec![BTreeMap::new(); links.len()],
            broken: vec![None; links.len()],
            cpu_used: vec![0; substrate.nodes().len()],
            tenants: HashMap::new(),
            substrate,
        }
    }

    fn flow(&self, bandwidth: Bandwidth) -> f64 {
        bandwidth.0 as f64 / self.unit
    }

    /// The request's flow on each link, from the multicommodity program with equation 7's costs.
    fn route(
        &mut self,
        request: &Request,
        hosts: &[NodeId],
    ) -> Result<Option<BTreeMap<LinkId, f64>>> {
        let (mut variables, mut cost) = (ProblemVariables::new(), Expression::default());
        let (mut wholes, mut loads) = (Vec::new(), BTreeMap::<LinkId, Expression>::new());
        for demand in request.demands() {
            let (mut ends, mut whole) = (demand.ends.map(|end| hosts[end]), Expression::default());
            ends.sort();
            let paths = self
                .paths
                .entry(ends)
                .or_insert_with(|| shortest_paths(&self.substrate, ends, None))
                .clone();
            let open: Vec<_> = paths
                .iter()
                .filter(|path| path.iter().all(|&link| self.free[link] > 1e3 * ROUNDING))
                .collect();
            if open.is_empty() {
                return Ok(None);
            }
            for path in open {
                let share = variables.add(variable().min(0));
                whole += share;
                for &link in path {
                    cost.add_mul(self.flow(demand.bandwidth) / self.free[link], share);
                    loads.entry(link).or_default().add_mul(self.flow(demand.bandwidth), share);
                }
            }
            wholes.push(whole.eq(1));
        }
        let limits = loads.iter().map(|(&link, load)| load.clone().leq(self.free[link]));
        match variables
            .minimise(cost)
            .using(good_lp::microlp)
            .with_all(wholes)
            .with_all(limits)
            .solve()
        {
            Ok(solution) => {
                let flows = loads.into_iter().map(|(link, load)| (link, solution.eval(load)));
                Ok(Some(flows.filter(|&(_, flow)| flow > ROUNDING).collect()))
            }
            Err(ResolutionError::Infeasible) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

impl Embedder for Hbm {
    fn cpu_room(&self, node: NodeId) -> u64 {
        self.substrate[node].cpu.unwrap_or(u64::MAX) - self.cpu_used[node]
    }

    fn embed(&mut self, number: usize, request: &Arc<Request>, revenue: f64) -> Result<bool> {
        let nodes = &request.spec().nodes;
        let hosts: Vec<_> =
            nodes.iter().filter_map(|node| self.substrate.node_named(node.at.as_ref()?)).collect();
        let Some(flows) = self.route(request, &hosts)? else { return Ok(false) };
        for (&link, &flow) in &flows {
            self.free[link] -= flow;
            self.riders[link].insert(number, flow);
            self.broken[link] = None;
        }
        let cpu: Vec<_> = hosts.into_iter().zip(nodes.iter().map(|node| node.cpu)).collect();
        cpu.iter().for_each(|&(host, cpu)| self.cpu_used[host] += cpu);
        self.tenants.insert(number, Tenant { revenue, cpu, links: flows.into_keys().collect() });
        Ok(true)
    }

    fn release(&mut self, number: usize) {
        let Some(tenant) = self.tenants.remove(&number) else { return };
        tenant.cpu.into_iter().for_each(|(host, cpu)| self.cpu_used[host] -= cpu);
        for link in tenant.links {
            self.free[link] += self.riders[link].remove(&number).unwrap_or_default();
            self.broken[link] = None;
        }
    }

    /// Restores networks in order of revenue over flow, each whole or not at all, splitting it over
    /// the detours' backup pools.
    fn fail(&mut self, link: LinkId) -> Vec<usize> {
        let worth =
            |(&number, &flow): (&usize, &f64)| (self.tenants[&number].revenue / flow, number, flow);
        let mut queue: Vec<_> = self.riders[link].iter().map(worth).collect();
        queue.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut room: Vec<_> = self
            .substrate
            .links()
            .map(|over| self.flow(self.substrate[over].backup_pool()))
            .collect();
        let mut restore = |mut flow: f64| {
            let mut taken = Vec::new();
            for detour in self.detours[link].iter() {
                let share = detour.iter().map(|&over| room[over]).fold(flow, f64::min);
                detour.iter().for_each(|&over| room[over] -= share);
                taken.push((detour, share));
                flow -= share;
                if flow <= ROUNDING {
                    return true;
                }
            }
            taken
                .into_iter()
                .for_each(|(detour, share)| detour.iter().for_each(|&over| room[over] += share));
            false
        };
        queue
            .into_iter()
            .filter(|&(.., flow)| !restore(flow))
            .map(|(_, number, _)| number)
            .collect()
    }

    fn exposure(&mut self) -> Vec<usize> {
        let links = self.substrate.links();
        let count = |link: LinkId| {
            let count = self.broken[link].unwrap_or_else(|| self.fail(link).len());
            *self.broken[link].insert(count)
        };
        links.map(count).collect()
    }

    fn audit(&self) -> Result<()> {
        for link in self.substrate.links() {
            let (load, link) = (self.riders[link].values().sum::<f64>(), &self.substrate[link]);
            ensure!(
                load <= self.flow(link.primary_pool) + 1e3 * ROUNDING,
                "{} is overbooked",
                link.name
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use sidestep_embedding::{LinkSpec, NodeSpec, Topology};

    use super::*;
    use crate::Arrival;

    /// Two switches joined by three links, each with 6 for primaries and 2 for backup.
    fn three_links() -> Hbm {
        let nodes =
            ["a", "b"].map(|name| NodeSpec { name: name.into(), ..Default::default() }).into();
        let link = LinkSpec {
            from: "a".into(),
            to: "b".into(),
            capacity: Bandwidth(8),
            ..Default::default()
        };
        Hbm::new(Arc::new(
            Substrate::new(Topology { tau: None, nodes, links: vec![link; 3] }).unwrap(),
        ))
    }

    fn embed(hbm: &mut Hbm, number: usize, bandwidth: u64, revenue: f64) -> bool {
        let arrival = Arrival {
            number,
            cpu: vec![0, 0],
            links: vec![([0, 1], Bandwidth(bandwidth))],
            revenue,
            placement_seed: 0,
        };
        let request = arrival.place(&hbm.substrate, |_| 0).unwrap().unwrap();
        hbm.embed(number, &request, revenue).unwrap()
    }

    #[test]
    fn a_demand_is_split_over_paths_until_they_are_full() {
        let mut hbm = three_links();
        assert!(embed(&mut hbm, 0, 17, 1.0) && !embed(&mut hbm, 1, 2, 1.0));
        hbm.release(0);
        assert!(embed(&mut hbm, 2, 18, 1.0));
    }

    #[test]
    fn restoration_favours_revenue_over_bandwidth_and_splits_over_detours() {
        let mut hbm = three_links();
        hbm.free[1..].fill(0.0);
        assert!(
            embed(&mut hbm, 0, 2, 2.0) && embed(&mut hbm, 1, 3, 30.0) && embed(&mut hbm, 2, 1, 0.5)
        );
        assert_eq!(hbm.fail(LinkId(0)), [0]);
    }
}
