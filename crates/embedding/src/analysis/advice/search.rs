//! Finds upgrades that work, and then cheaper ones, for as long as [`MAX_WORK`] allows.

use super::goal::{Change, Goal, TAU_PERCENT, UpgradeSet};
use super::spare::SpareCapacity;
use crate::engine::Engine;
use crate::model::{Bandwidth, Invalid, LinkId, Request};

/// The number of links and hops that may be planned in the search for something cheaper. It is a
/// count and not a time, so that the same input gives the same advice.
const MAX_WORK: usize = 1_000_000;
/// Advice that holds for the whole file may cost at most this percentage of the cheapest advice.
const NEAR_PERCENT: u128 = 110;
/// The search for such advice gives up if its first answer costs more than this multiple of the cheapest.
const WORTH_TRIMMING: u128 = 3;
const REPAIR_ROUNDS: u64 = 30;
/// The first rounds of a repair route every bypass anew. Later rounds keep those that the engine
/// found.
const FRESH_ROUNDS: u64 = 3;

fn is_spent(goal: &Goal) -> bool {
    goal.work.get() > MAX_WORK
}

fn links<'a>(goal: &'a Goal) -> impl Iterator<Item = LinkId> + use<'a> {
    goal.idle.substrate().links()
}

pub(super) fn cheapest(goal: &Goal) -> Result<UpgradeSet, Invalid> {
    let built = goal.as_built();
    if goal.works(&built)? {
        return Ok(built);
    }
    // Start from the primaries that the engine chooses when capacity is ample, and also from
    // those that it chooses without upgrades.
    let mut candidates = Vec::new();
    for start in [goal.ample(), built.clone()] {
        let primaries = goal.plan_best_effort(&start)?;
        candidates.extend(repaired(goal, fitted(goal, &built, &primaries, None), None)?);
    }
    candidates.sort_by_key(UpgradeSet::cost);
    if candidates.is_empty() {
        candidates.push(goal.ample());
    }
    let mut trimmed_ones = Vec::new();
    for upgrades in candidates {
        trimmed_ones.push(trimmed(goal, upgrades)?);
    }
    let best = trimmed_ones.into_iter().min_by_key(UpgradeSet::cost).unwrap_or(built);
    tidied(goal, improved(goal, best)?)
}

/// Returns upgrades that meet a stricter `goal`, and that cost little more than `known`, if it finds any.
pub(super) fn near(goal: &Goal, known: &UpgradeSet) -> Result<Option<UpgradeSet>, Invalid> {
    let built = goal.as_built();
    let mut candidates = Vec::new();
    for start in [known.clone(), fitted(goal, &built, &goal.plan_best_effort(&built)?, None)] {
        candidates.extend(repaired(goal, start, None)?);
    }
    let least = candidates.into_iter().min_by_key(UpgradeSet::cost);
    let Some(least) = least.filter(|it| it.cost() <= WORTH_TRIMMING * known.cost()) else {
        return Ok(None);
    };
    let best = tidied(goal, improved(goal, trimmed(goal, least)?)?)?;
    Ok((100 * best.cost() <= NEAR_PERCENT * known.cost()).then_some(best))
}

/// Returns the least upgrades with room for the primaries of a plan, and for their bypasses.
fn fitted(
    goal: &Goal,
    base: &UpgradeSet,
    primaries: &Engine,
    penalised: Option<LinkId>,
) -> UpgradeSet {
    grown(goal, base, primaries, SpareCapacity::of(primaries, planned(goal), false), penalised)
}

fn planned<'a>(goal: &'a Goal) -> impl Iterator<Item = &'a Request> {
    goal.planned.iter().map(|request| &**request)
}

/// Returns the requests that must be accepted.
fn asked<'a>(goal: &'a Goal) -> impl Iterator<Item = &'a Request> {
    goal.requests.iter().map(|request| &**request)
}

/// Adds to `base` what the bypasses need, and leaves each primary pool as near as it can to what it
/// was.
fn grown(
    goal: &Goal,
    base: &UpgradeSet,
    plan: &Engine,
    spare: SpareCapacity,
    penalised: Option<LinkId>,
) -> UpgradeSet {
    let capacity = |link: LinkId| goal.idle.substrate()[link].capacity;
    let free = |link| (capacity(link) + base[link].added).less(plan.primary_booked(link));
    let needs = spare.allocate(&free, penalised);
    let mut upgrades = base.clone();
    for link in links(goal) {
        let (need, booked) = (needs[link], plan.primary_booked(link));
        let total = capacity(link) + base[link].added;
        let pool = goal.pool(base, link);
        if booked <= pool && need.in_the_pool <= total.less(pool) && booked + need.in_all <= total {
            continue;
        }
        let least = (booked + need.in_all).max(least_capacity(booked, need.in_the_pool)).max(total);
        let added = goal.sized(link, least.less(capacity(link)), booked).added;
        // Tau is rounded up, by less than one percent of the capacity.
        let total = capacity(link) + added;
        let most = total.less(need.in_the_pool + Bandwidth(total.0 / 100));
        upgrades[link] = goal.sized(link, added, pool.min(most).max(booked));
    }
    upgrades
}

/// Returns the least capacity that some tau within [`TAU_PERCENT`] divides into pools of these sizes.
fn least_capacity(primary: Bandwidth, backup: Bandwidth) -> Bandwidth {
    let whole = |part: Bandwidth, percent: u64| part.0.saturating_mul(100).div_ceil(percent);
    let at = |percent| whole(primary, percent).max(whole(backup, 100 - percent));
    Bandwidth(TAU_PERCENT.map(at).min().unwrap_or(u64::MAX))
}

/// Adds to a set of upgrades until it meets the goal. Returns `None` if it never does.
fn repaired(
    goal: &Goal,
    mut upgrades: UpgradeSet,
    penalised: Option<LinkId>,
) -> Result<Option<UpgradeSet>, Invalid> {
    for round in 0..REPAIR_ROUNDS {
        let strict = goal.plan(&upgrades)?;
        if goal.is_met_by(&strict) {
            return Ok(Some(upgrades));
        }
        let has_all = asked(goal).all(|request| strict.network(request.name()).is_some());
        let plan = if has_all { strict } else { goal.plan_best_effort(&upgrades)? };
        let mut next = upgrades.clone();
        for keep in [false, true].into_iter().filter(|&keep| keep || round < FRESH_ROUNDS) {
            if next == upgrades {
                let spare = SpareCapacity::of(&plan, planned(goal), keep);
                next = grown(goal, &upgrades, &plan, spare, penalised);
            }
        }
        if next == upgrades {
            // There is enough room in theory, but the engine's heuristics do not find it.
            next = padded(goal, &upgrades, &plan, round);
        }
        upgrades = next;
    }
    Ok(None)
}

/// Adds to both pools of the links that are nearly full, more in each round.
fn padded(goal: &Goal, upgrades: &UpgradeSet, plan: &Engine, round: u64) -> UpgradeSet {
    let widest = asked(goal).flat_map(|request| request.demands()).map(|it| it.bandwidth).max();
    let margin = Bandwidth(widest.unwrap_or_default().0.saturating_mul(1 + round / 4));
    let substrate = plan.substrate();
    let free = |link: LinkId| substrate[link].capacity.less(plan.primary_booked(link));
    let needs = SpareCapacity::of(plan, planned(goal), true).allocate(&free, None);
    let is_short = asked(goal).any(|request| plan.network(request.name()).is_none());
    let mut padded = upgrades.clone();
    for link in links(goal) {
        let (pool, need) = (substrate[link].primary_pool, needs[link]);
        let primary = if is_short {
            (plan.primary_booked(link) + margin).less(pool)
        } else {
            Bandwidth::ZERO
        };
        let backup = (need.in_all + margin)
            .less(free(link))
            .max((need.in_the_pool + margin).less(substrate[link].backup_pool()));
        if primary + backup > Bandwidth::ZERO {
            padded[link] =
                goal.sized(link, upgrades[link].added + primary + backup, pool + primary);
        }
    }
    padded
}

/// Returns the upgrades with only `added` on one link, if they still work with the difference taken
/// from one of its two pools.
fn reduced(
    goal: &Goal,
    upgrades: &UpgradeSet,
    link: LinkId,
    added: Bandwidth,
) -> Result<Option<UpgradeSet>, Invalid> {
    let pool = goal.pool(upgrades, link);
    let pools = [pool, pool.less(upgrades[link].added.less(added))];
    let mut changes = pools.map(|pool| goal.sized(link, added, pool)).to_vec();
    changes.dedup();
    for smaller in changes.into_iter().map(|change| upgrades.with(link, change)) {
        if goal.works(&smaller)? {
            return Ok(Some(smaller));
        }
    }
    Ok(None)
}

/// Reduces each upgrade as far as it can, starting with the largest.
fn trimmed(goal: &Goal, mut upgrades: UpgradeSet) -> Result<UpgradeSet, Invalid> {
    let mut upgraded: Vec<_> =
        links(goal).filter(|&link| upgrades[link].added > Bandwidth::ZERO).collect();
    upgraded.sort_by_key(|&link| std::cmp::Reverse(upgrades[link].added));
    for &link in upgraded.iter().take_while(|_| !is_spent(goal)) {
        upgrades = reduced(goal, &upgrades, link, Bandwidth::ZERO)?.unwrap_or(upgrades);
    }
    let unit = goal.granularity.max(goal.step).0;
    for &link in upgraded.iter().take_while(|_| !is_spent(goal)) {
        // This bisects between a reduction that is known to work and one that is known not to. It
        // tries one unit first, because most upgrades cannot lose even that.
        let whole = upgrades[link].added;
        let (mut works, mut fails, mut cut) = (0, whole.0.div_ceil(unit), 1);
        while works < cut && cut < fails {
            match reduced(goal, &upgrades, link, whole.less(Bandwidth(cut * unit)))? {
                Some(smaller) => (works, upgrades) = (cut, smaller),
                None => fails = cut,
            }
            cut = works.midpoint(fails);
        }
    }
    Ok(upgrades)
}

/// Searches again from the [`variations`] of each link in turn, for as long as that helps.
fn improved(goal: &Goal, mut best: UpgradeSet) -> Result<UpgradeSet, Invalid> {
    let mut since_gain = 0;
    let all: Vec<_> = links(goal).collect();
    for &link in all.iter().cycle() {
        if best.cost() == 0 || since_gain == all.len() || is_spent(goal) {
            break;
        }
        since_gain += 1;
        for start in variations(goal, &best, link)? {
            let nothing_added = links(goal).fold(start.clone(), |upgrades, link| {
                upgrades.with(link, goal.sized(link, Bandwidth::ZERO, goal.pool(&start, link)))
            });
            let penalised = Some(link).filter(|_| start[link].added < best[link].added);
            let fresh = fitted(goal, &nothing_added, &goal.plan_best_effort(&start)?, penalised);
            for upgrades in [fresh, start] {
                let Some(upgrades) = repaired(goal, upgrades, penalised)? else { continue };
                let upgrades = trimmed(goal, upgrades)?;
                if upgrades.cost() < best.cost() {
                    (best, since_gain) = (upgrades, 0);
                }
            }
        }
    }
    Ok(best)
}

/// Returns copies of the upgrades in which one link gets nothing, gets more, or has a smaller or a
/// larger primary pool.
fn variations(
    goal: &Goal,
    upgrades: &UpgradeSet,
    link: LinkId,
) -> Result<Vec<UpgradeSet>, Invalid> {
    let (Change { added, .. }, pool) = (upgrades[link], goal.pool(upgrades, link));
    let (capacity, booked) =
        (goal.idle.substrate()[link].capacity + added, goal.plan(upgrades)?.primary_booked(link));
    let more =
        Bandwidth(u64::try_from(upgrades.cost() / 2).unwrap_or(u64::MAX)).max(goal.granularity);
    let mut changes = vec![
        goal.sized(link, Bandwidth::ZERO, pool),
        goal.sized(link, added + more, pool + more),
        goal.sized(link, added, capacity),
        goal.sized(link, added, booked.less(Bandwidth(1))),
        goal.sized(link, added, Bandwidth(1)),
    ];
    changes.dedup();
    changes.retain(|change| *change != upgrades[link]);
    Ok(changes.into_iter().map(|change| upgrades.with(link, change)).collect())
}

/// Drops each change, and each change of `tau`, that is not needed. One change may have been needed
/// only because of another, so this goes on until a whole round drops none.
fn tidied(goal: &Goal, mut upgrades: UpgradeSet) -> Result<UpgradeSet, Invalid> {
    for link in links(goal) {
        let Change { added, tau } = upgrades[link];
        let tidier = upgrades.with(link, Change { added, tau: None });
        if added > Bandwidth::ZERO
            && tau.is_some()
            && goal.works(&tidier)?
            && goal.holds_for_whole_file(&tidier)?
        {
            upgrades = tidier;
        }
    }
    let (all, mut since_drop) = (Vec::from_iter(links(goal)), 0);
    for &link in all.iter().cycle() {
        if since_drop == all.len() {
            break;
        }
        since_drop += 1;
        if upgrades.changes(link) && goal.works(&upgrades.without(link))? {
            (upgrades, since_drop) = (upgrades.without(link), 0);
        }
    }
    Ok(upgrades)
}
