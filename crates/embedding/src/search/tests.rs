//! The three searches for a cheapest path, held to each other.

use super::*;
use crate::{Bandwidth, LinkId, LinkSpec, NodeId, NodeSpec, Substrate, Topology};

struct Random(u64);

impl Random {
    fn below(&mut self, limit: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1);
        (self.0 >> 33) % limit
    }

    fn ends(&mut self, substrate: &Substrate) -> [NodeId; 2] {
        [(); 2].map(|()| NodeId(self.below(substrate.nodes().len() as u64) as u32))
    }

    /// With holes, some of which leave islands, and with some links doubled.
    fn grid(&mut self, count: u32, width: u32) -> Substrate {
        let pairs = (0..count).flat_map(|node| [(node, node + 1), (node, node + width)]);
        let mut links = Vec::new();
        for (from, to) in pairs.filter(|&(_, to)| to < count) {
            for _ in 0..[0, 0, 1, 1, 1, 1, 1, 2][self.below(8) as usize] {
                let capacity = Bandwidth(1000 << (3 * self.below(3)));
                let (from, to) = (from.to_string(), to.to_string());
                links.push(LinkSpec { from, to, capacity, ..Default::default() });
            }
        }
        let nodes = (0..count).map(|it| NodeSpec { name: it.to_string(), ..Default::default() });
        Substrate::new(Topology { tau: None, nodes: nodes.collect(), links }).unwrap()
    }
}

/// Checks that `path` joins `ends` over open links, and meets no switch twice.
fn total(path: &[LinkId], ends: [NodeId; 2], prices: &[Option<Cost>], within: &Substrate) -> Cost {
    let mut met = vec![ends[0]];
    for &link in path {
        let here = met[met.len() - 1];
        assert!(within[link].ends.contains(&here) && !met.contains(&within[link].across(here)));
        met.push(within[link].across(here));
    }
    assert_eq!(met.last(), Some(&ends[1]));
    path.iter().fold(Cost::ZERO, |sum, link| sum + prices[link.index()].unwrap())
}

/// Returns whether there is a path.
fn agree(one: Option<Cost>, other: Option<Cost>, tolerance: fn(f64) -> f64) -> bool {
    assert_eq!(one.map(Cost::risk), other.map(Cost::risk));
    let Some((one, other)) = one.zip(other) else { return false };
    assert!((one.resources() - other.resources()).abs() <= tolerance(one.resources()));
    true
}

#[test]
fn a_guided_search_finds_a_path_as_cheap_as_a_plain_one() {
    let mut random = Random(1);
    let substrate = random.grid(900, 30);
    let (landmarks, mut search) = (Landmarks::of(&substrate).unwrap(), Cheapest::default());
    let price = |link: LinkId| {
        let room = substrate[link].primary_pool.0 - 300 * random.below(3);
        (random.below(20) > 0).then(|| Cost::new(random.below(10) / 9, 1.0 / room as f64))
    };
    let prices: Vec<_> = substrate.links().map(price).collect();
    let mut found = 0;
    for _ in 0..500 {
        let ends = random.ends(&substrate);
        let total = |path: &[LinkId]| total(path, ends, &prices, &substrate);
        let plain = search.find(&substrate, ends, |link| prices[link]).map(total);
        let guided = search.find_guided(&substrate, ends, &landmarks, |link| prices[link]);
        found += u32::from(agree(plain, guided.map(total), |_| 1e-12));
    }
    assert!((250..500).contains(&found), "{found}");
}

#[test]
fn so_does_the_search_for_small_graphs_with_equal_prices_and_with_the_most_unequal() {
    let (mut random, mut search, mut found) = (Random(1), Cheapest::default(), 0);
    for round in 0..240 {
        let (count, digits) = ([3, 8, 50, 128][round % 4], [1, 3, 16][round % 3]);
        let substrate = random.grid(count, count.isqrt() + 1);
        let price = |_| {
            let room = 10u64.pow(random.below(digits) as u32);
            (random.below(10) > 0).then(|| Cost::new(0, 1.0 / room as f64))
        };
        let prices: Vec<_> = substrate.links().map(price).collect();
        let mut small = Small::of(&substrate).unwrap();
        for _ in 0..25 {
            let ends = random.ends(&substrate);
            let total = |path: &[LinkId]| total(path, ends, &prices, &substrate);
            let plain = search.find(&substrate, ends, |link| prices[link]).map(total);
            let open = prices.iter().map(|it| (it.map_or(1.0, Cost::resources), it.is_some()));
            found += u32::from(agree(plain, small.find(ends, open).map(total), |it| 1e-9 * it));
        }
    }
    assert!((3000..6000).contains(&found), "{found}");
    assert!(Small::of(&random.grid(129, 12)).is_none());
}

#[test]
fn over_risky_links_it_finds_as_cheap_a_path_or_says_that_it_cannot_tell() {
    let (mut random, mut search) = (Random(1), Cheapest::default());
    let (mut found, mut missing, mut untold) = (0, 0, 0);
    for round in 0..600 {
        let (count, risks) = ([3, 8, 50, 128][round % 4], [1, 3, 1 << 30][round % 3]);
        let (substrate, risky_tenths) =
            (random.grid(count, count.isqrt() + 1), 1 + random.below(10));
        let price = |_| {
            let risk = u64::from(random.below(10) < risky_tenths) * (1 + random.below(risks));
            (random.below(20) > 0).then(|| Cost::new(risk, 1.0 / (1 + random.below(1000)) as f64))
        };
        let prices: Vec<_> = substrate.links().map(price).collect();
        let mut small = Small::of(&substrate).unwrap();
        for _ in 0..25 {
            let ends = random.ends(&substrate);
            let is_safe = |price: &Option<Cost>| price.is_some_and(|it| it.risk() == 0);
            let safe = prices.iter().map(|it| (it.map_or(1.0, Cost::resources), is_safe(it)));
            if small.find(ends, safe).is_some() {
                continue;
            }
            let total = |path: &[LinkId]| total(path, ends, &prices, &substrate);
            let plain = search.find(&substrate, ends, |link| prices[link]).map(total);
            match small.find_risky(|link| prices[link]) {
                Some(path) if agree(plain, path.map(total), |it| 1e-9 * it) => found += 1,
                Some(_) => missing += 1,
                None => untold += 1,
            }
        }
    }
    assert!(found > 2000 && missing > 500 && untold > 0, "{found}, {missing}, {untold}");
}
