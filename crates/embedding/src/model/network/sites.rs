//! Which sites of a LAN are down, given the pseudowires that carry nothing.
//!
//! A site that is cut off must not make the others count as down. So the LAN is taken to be the
//! largest group of sites that working pseudowires connect, and every site outside it is down. Two
//! sites within it are down too if the pseudowire between them carries nothing, unless only one of them
//! was down already. If no group is the largest, the LAN is split, and all its sites are down.

use super::condition::Condition;
use crate::model::Request;

/// The state of each site of a LAN, and of each of its virtual links.
pub struct Reachability<'a> {
    request: &'a Request,
    is_broken: Vec<bool>,
    is_cut_off: Vec<bool>,
    is_down: Vec<bool>,
}

impl<'a> Reachability<'a> {
    /// `is_broken` says whether the virtual link at a position carries nothing.
    pub fn new(request: &'a Request, is_broken: impl FnMut(usize) -> bool) -> Self {
        Self::after(request, is_broken, |_| false)
    }

    /// Works like [`Self::new`], knowing which sites were down until now. The pseudowires of a site that
    /// recovers come back one by one, and the last of them must not take its peers down.
    pub fn after(
        request: &'a Request,
        is_broken: impl FnMut(usize) -> bool,
        was_down: impl Fn(usize) -> bool,
    ) -> Self {
        let is_broken = Vec::from_iter((0..request.link_count()).map(is_broken));
        let links = || request.demands().iter().map(|demand| demand.ends).zip(&is_broken);
        // Each group of sites is named after one of its members.
        let mut groups = Vec::from_iter(0..request.sites().len());
        for (ends, _) in links().filter(|(_, is_broken)| !**is_broken) {
            let [kept, merged] = ends.map(|site| groups[site]);
            groups.iter_mut().filter(|group| **group == merged).for_each(|group| *group = kept);
        }
        let size = |group: usize| groups.iter().filter(|&&it| it == group).count();
        let is_largest = |own| groups.iter().all(|&other| other == own || size(other) < size(own));
        let largest =
            groups.iter().copied().max_by_key(|&it| size(it)).filter(|&it| is_largest(it));
        let is_cut_off = Vec::from_iter(groups.iter().map(|&group| Some(group) != largest));
        let mut is_down = is_cut_off.clone();
        for (ends, _) in links().filter(|(_, is_broken)| **is_broken) {
            if !ends.into_iter().any(|site| is_cut_off[site]) {
                let is_new_fault = !ends.into_iter().any(&was_down);
                ends.into_iter().for_each(|site| is_down[site] |= is_new_fault || was_down(site));
            }
        }
        Self { request, is_broken, is_cut_off, is_down }
    }

    /// Returns whether a site is outside the largest group.
    pub fn is_cut_off(&self, site: usize) -> bool {
        self.is_cut_off[site]
    }

    pub fn is_down(&self, site: usize) -> bool {
        self.is_down[site]
    }

    pub fn is_any_down(&self) -> bool {
        self.is_down.contains(&true)
    }

    pub fn are_all_down(&self) -> bool {
        !self.is_down.contains(&false)
    }

    /// Returns the positions of the working virtual links that some site which is up has.
    pub fn links_in_use(&self) -> impl Iterator<Item = usize> {
        (0..self.is_broken.len()).filter(|&link| {
            let ends = self.request.demands()[link].ends;
            !self.is_broken[link] && ends.into_iter().any(|site| !self.is_down[site])
        })
    }

    /// Returns the condition of the whole LAN, given that of [`Self::links_in_use`]. It is down only
    /// if every site is, and is no better than partly protected while any site is.
    pub fn of_whole(&self, in_use: Condition) -> Condition {
        if self.are_all_down() {
            Condition::Down
        } else if self.is_any_down() {
            in_use.max(Condition::PartlyProtected)
        } else {
            in_use
        }
    }
}
