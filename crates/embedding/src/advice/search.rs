//! Finds upgrades that work, and then cheaper ones, for as long as the effort allows.

use super::spare::Spare;
use super::trial::{Brief, Change, Design, LEAST_SHARE};
use crate::{Bandwidth, Engine, Invalid, LinkId};

/// The links and hops that may be planned in looking for something cheaper. It is a count, and not a
/// time, so that the same input gives the same advice.
const EFFORT: usize = 6_000_000;
const REPAIR_ROUNDS: u64 = 30;
/// The first rounds of a repair lay every bypass out afresh. Later ones keep those that the engine found.
const FRESH_ROUNDS: u64 = 3;

type Found<T> = Result<T, Invalid>;

fn is_spent(brief: &Brief) -> bool {
    brief.work.get() > EFFORT
}

fn links<'a>(brief: &'a Brief) -> impl Iterator<Item = LinkId> + use<'a> {
    brief.idle.substrate().links()
}

pub(super) fn cheapest(brief: &Brief) -> Found<Design> {
    let built = brief.as_built();
    if brief.works(&built)? {
        return Ok(built);
    }
    // The primaries that the engine takes once protection is no obstacle, and those that it takes today.
    let mut candidates = Vec::new();
    for start in [brief.lavish(), built.clone()] {
        let primaries = brief.plan_leniently(&start)?;
        candidates.extend(repaired(brief, fitted(brief, &built, &primaries, None), None)?);
    }
    candidates.sort_by_key(Design::cost);
    if candidates.is_empty() {
        candidates.push(brief.lavish());
    }
    let mut trimmed_ones = Vec::new();
    for design in candidates {
        trimmed_ones.push(trimmed(brief, design)?);
    }
    let best = trimmed_ones.into_iter().min_by_key(Design::cost).unwrap_or(built);
    tidied(brief, improved(brief, best)?)
}

/// The least that has room for a plan's primaries and their bypasses, wherever it was planned.
fn fitted(brief: &Brief, base: &Design, primaries: &Engine, dear: Option<LinkId>) -> Design {
    grown(brief, base, primaries, Spare::of(primaries, asked(brief), false), dear)
}

fn asked<'a>(brief: &'a Brief) -> impl Iterator<Item = &'a crate::Request> {
    brief.requests.iter().zip(&brief.goals).filter(|(_, goal)| goal.is_some()).map(|(it, _)| &**it)
}

/// Adds to `base` what the bypasses need, and leaves each primary pool as near as it can to what it was.
fn grown(
    brief: &Brief,
    base: &Design,
    plan: &Engine,
    spare: Spare,
    dear: Option<LinkId>,
) -> Design {
    let capacity = |link: LinkId| brief.idle.substrate()[link].capacity;
    let free = |link| (capacity(link) + base[link].added).less(plan.primary_booked(link));
    let needs = spare.allocate(&free, dear);
    let mut design = base.clone();
    for link in links(brief) {
        let (need, booked) = (needs[link], plan.primary_booked(link));
        let least_pool = Bandwidth(need.in_the_pool.0.div_ceil(LEAST_SHARE - 1));
        let total = (booked + need.in_all).max(least_pool + need.in_the_pool);
        let added = base[link].added.max(total.less(capacity(link)));
        let added = brief.sized(link, added, booked).added;
        let pool =
            brief.pool(base, link).min((capacity(link) + added).less(need.in_the_pool)).max(booked);
        design[link] = brief.sized(link, added, pool);
    }
    design
}

/// Adds to a design until it works.
fn repaired(brief: &Brief, mut design: Design, dear: Option<LinkId>) -> Found<Option<Design>> {
    for round in 0..REPAIR_ROUNDS {
        let strict = brief.plan(&design)?;
        if brief.is_met_by(&strict) {
            return Ok(Some(design));
        }
        let has_all = asked(brief).all(|request| strict.network(request.name()).is_some());
        let plan = if has_all { strict } else { brief.plan_leniently(&design)? };
        let mut next = design.clone();
        for keep in [false, true].into_iter().filter(|&keep| keep || round < FRESH_ROUNDS) {
            if next == design {
                next = grown(brief, &design, &plan, Spare::of(&plan, asked(brief), keep), dear);
            }
        }
        if next == design {
            // The room is there on paper, and the engine does not find it.
            next = padded(brief, &design, &plan, round);
        }
        design = next;
    }
    Ok(None)
}

/// Adds to both pools of the links that are nearly full, more in each round.
fn padded(brief: &Brief, design: &Design, plan: &Engine, round: u64) -> Design {
    let widest = asked(brief).flat_map(|request| request.demands()).map(|it| it.bandwidth).max();
    let margin = Bandwidth(widest.unwrap_or_default().0.saturating_mul(1 + round / 4));
    let substrate = plan.substrate();
    let free = |link: LinkId| substrate[link].capacity.less(plan.primary_booked(link));
    let needs = Spare::of(plan, asked(brief), true).allocate(&free, None);
    let is_short = asked(brief).any(|request| plan.network(request.name()).is_none());
    let mut padded = design.clone();
    for link in links(brief) {
        let (pool, need) = (substrate[link].primary_pool, needs[link]);
        let primary = if is_short {
            (plan.primary_booked(link) + margin).less(pool)
        } else {
            Bandwidth::ZERO
        };
        let backup = (need.in_all + margin)
            .less(free(link))
            .max((need.in_the_pool + margin).less(substrate[link].backup_pool()));
        padded[link] = brief.sized(link, design[link].added + primary + backup, pool + primary);
    }
    padded
}

/// The design with only `added` on a link, if that works with the cut taken from either pool.
fn reduced(
    brief: &Brief,
    design: &Design,
    link: LinkId,
    added: Bandwidth,
) -> Found<Option<Design>> {
    let pool = brief.pool(design, link);
    for pool in [pool, pool.less(design[link].added.less(added))] {
        let smaller = design.with(link, brief.sized(link, added, pool));
        if brief.works(&smaller)? {
            return Ok(Some(smaller));
        }
    }
    Ok(None)
}

/// Takes off each upgrade, largest first, as much as can go.
fn trimmed(brief: &Brief, mut design: Design) -> Found<Design> {
    let mut upgraded: Vec<_> =
        links(brief).filter(|&link| design[link].added > Bandwidth::ZERO).collect();
    upgraded.sort_by_key(|&link| std::cmp::Reverse(design[link].added));
    for &link in upgraded.iter().take_while(|_| !is_spent(brief)) {
        design = reduced(brief, &design, link, Bandwidth::ZERO)?.unwrap_or(design);
    }
    let unit = brief.grain.max(brief.step).0;
    for &link in upgraded.iter().take_while(|_| !is_spent(brief)) {
        // In units: a cut that is known to work, and one that is known not to. Most can lose none.
        let whole = design[link].added;
        let (mut works, mut fails, mut cut) = (0, whole.0.div_ceil(unit), 1);
        while works < cut && cut < fails {
            match reduced(brief, &design, link, whole.less(Bandwidth(cut * unit)))? {
                Some(smaller) => (works, design) = (cut, smaller),
                None => fails = cut,
            }
            cut = works.midpoint(fails);
        }
    }
    Ok(design)
}

/// Starts again with each link in turn made dear, or kept from primaries, or given over to them, while that helps.
fn improved(brief: &Brief, mut best: Design) -> Found<Design> {
    let mut since_gain = 0;
    let all: Vec<_> = links(brief).collect();
    for &link in all.iter().cycle() {
        if best.cost() == 0 || since_gain == all.len() || is_spent(brief) {
            break;
        }
        since_gain += 1;
        for start in variations(brief, &best, link)? {
            let bare = links(brief).fold(start.clone(), |design, link| {
                design.with(link, brief.sized(link, Bandwidth::ZERO, brief.pool(&start, link)))
            });
            let dear = Some(link).filter(|_| start[link].added < best[link].added);
            let fresh = fitted(brief, &bare, &brief.plan_leniently(&start)?, dear);
            for design in [fresh, start] {
                let Some(design) = repaired(brief, design, dear)? else { continue };
                let design = trimmed(brief, design)?;
                if design.cost() < best.cost() {
                    (best, since_gain) = (design, 0);
                }
            }
        }
    }
    Ok(best)
}

/// The design with no upgrade of a link, with more of one, and with its primary pool smaller or larger.
fn variations(brief: &Brief, design: &Design, link: LinkId) -> Found<Vec<Design>> {
    let (Change { added, .. }, pool) = (design[link], brief.pool(design, link));
    let (capacity, booked) =
        (brief.idle.substrate()[link].capacity + added, brief.plan(design)?.primary_booked(link));
    let more = Bandwidth(u64::try_from(design.cost() / 2).unwrap_or(u64::MAX)).max(brief.grain);
    let mut changes = vec![
        brief.sized(link, Bandwidth::ZERO, pool),
        brief.sized(link, added + more, pool + more),
        brief.sized(link, added, capacity),
        brief.sized(link, added, booked.less(Bandwidth(1))),
        brief.sized(link, added, Bandwidth(1)),
    ];
    changes.dedup();
    Ok(changes
        .into_iter()
        .filter(|change| *change != design[link])
        .map(|change| design.with(link, change))
        .collect())
}

/// Drops each change of `tau` that is not needed, and rounds the rest as far as they allow.
fn tidied(brief: &Brief, mut design: Design) -> Found<Design> {
    brief.work.set(0);
    for link in links(brief).take_while(|_| !is_spent(brief)) {
        let Change { added, tau: Some(tau) } = design[link] else { continue };
        let rounded = [1e2, 1e3, 1e4]
            .into_iter()
            .flat_map(|scale| [(tau * scale).floor() / scale, (tau * scale).ceil() / scale]);
        for tau in [None].into_iter().chain(rounded.filter(|&tau| tau > 0.0).map(Some)) {
            let tidier = design.with(link, Change { added, tau });
            if tidier == design || brief.works(&tidier)? {
                design = tidier;
                break;
            }
        }
    }
    Ok(design)
}
