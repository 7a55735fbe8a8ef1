//! Makes and removes the state that bpf/hitless.h keeps for each hitless line that ends here.
//!
//! The programs alone write a line's sequence number and the contents of its window. The agent only
//! adds to the window's blocks, so neither its restart nor its upgrade disturbs them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use aya::maps::{HashMap, MapData, MapError};
use sidestep_forwarding::{
    Booking, MAX_WINDOW_BLOCKS, Refusal, WINDOW_BLOCK_FRAMES, window_blocks,
};
use sidestep_proto::v1;

use super::layout::{BLOCK_FRAMES, Block, BlockKey, CopyCounts, HitlessLine};
use super::maps::{self, ONLY_IF_NEW, UNDER_LOCK};

const _: () = assert!(BLOCK_FRAMES == WINDOW_BLOCK_FRAMES, "windows are sized in these blocks");

/// A line's first number is below this, which leaves as many again before its 60 bits would wrap.
const FIRST_NUMBERS: u64 = 1 << 59;

pub(super) struct HitlessLines {
    lines: HashMap<MapData, u64, HitlessLine>,
    window_sizes: HashMap<MapData, u64, u32>,
    blocks: HashMap<MapData, BlockKey, Block>,
    /// The number of blocks of each line that the maps hold, by its owner.
    held: BTreeMap<u64, u32>,
    /// The owners of the lines that the controller wants, once that is known.
    wanted: Option<BTreeSet<u64>>,
}

impl HitlessLines {
    /// Takes over the lines of an earlier agent, and removes what it had only begun to make.
    pub(super) fn adopt(ebpf: &mut aya::Ebpf) -> Result<Self> {
        let lines: HashMap<_, u64, _> = maps::take(ebpf, "lines")?;
        let mut window_sizes: HashMap<_, u64, u32> = maps::take(ebpf, "window_sizes")?;
        let mut blocks: HashMap<_, BlockKey, _> = maps::take(ebpf, "window_blocks")?;
        let with_size = |owner| Some((owner, window_sizes.get(&owner, 0).ok()?));
        let held: BTreeMap<_, _> = lines.keys().flatten().filter_map(with_size).collect();
        for owner in Vec::from_iter(window_sizes.keys().flatten()) {
            if !held.contains_key(&owner) {
                window_sizes.remove(&owner)?;
            }
        }
        for key in Vec::from_iter(blocks.keys().flatten()) {
            if held.get(&key.owner).is_none_or(|&size| key.slot >= size.into()) {
                blocks.remove(&key)?;
            }
        }
        Ok(Self { lines, window_sizes, blocks, held, wanted: None })
    }

    /// Makes a line's state if it has none, and widens its window if that is too small. A window never
    /// shrinks.
    pub(super) fn ensure(
        &mut self,
        owner: u64,
        booking: Booking,
        delay_difference: Duration,
    ) -> Result<(), Refusal> {
        let size = window_blocks(booking, delay_difference).min(MAX_WINDOW_BLOCKS.into()) as u32;
        let held = self.held.get(&owner).copied().unwrap_or(0);
        if size <= held {
            return Ok(());
        }
        if let Err(error) = self.grow(owner, held, size) {
            self.shrink(owner, size, held);
            return Err(if maps::is_full(&error) {
                "it has no room for the window of another hitless line: release one".to_owned()
            } else {
                format!("the kernel refused a hitless line: {:#}", anyhow::Error::from(error))
            });
        }
        self.held.insert(owner, size);
        Ok(())
    }

    /// Writes the blocks, then the size, and then the line, so that the programs never find a size
    /// without its blocks.
    fn grow(&mut self, owner: u64, old_size: u32, size: u32) -> Result<(), MapError> {
        for slot in u64::from(old_size)..size.into() {
            let empty = Block { number: 0, delivered: [0; _] };
            self.blocks.insert(BlockKey { owner, slot }, empty, ONLY_IF_NEW)?;
        }
        self.window_sizes.insert(owner, size, 0)?;
        if old_size == 0 {
            // The far end may remember the numbers from before a reboot. These are almost certainly
            // nowhere near those, so it takes them for new ones.
            let next_number = fastrand::u64(..FIRST_NUMBERS);
            let line = HitlessLine { blocks: size, next_number, ..HitlessLine::default() };
            self.lines.insert(owner, line, ONLY_IF_NEW)?;
        }
        Ok(())
    }

    /// Removes the blocks from `size` on, which no frame may be using. A size of 0 removes the line.
    fn shrink(&mut self, owner: u64, old_size: u32, size: u32) {
        // Each of these may be missing, after a `grow` that has failed.
        if size == 0 {
            _ = self.lines.remove(&owner);
            _ = self.window_sizes.remove(&owner);
        }
        for slot in u64::from(size)..old_size.into() {
            _ = self.blocks.remove(&BlockKey { owner, slot });
        }
    }

    pub(super) fn set_wanted(&mut self, owners: impl Iterator<Item = u64>) {
        self.wanted = Some(owners.collect());
    }

    pub(super) fn remove_unwanted(&mut self) {
        let Some(wanted) = &self.wanted else { return };
        let unwanted = Vec::from_iter(self.held.extract_if(.., |owner, _| !wanted.contains(owner)));
        unwanted.into_iter().for_each(|(owner, size)| self.shrink(owner, size, 0));
    }

    pub(super) fn read(&self, owner: u64) -> Option<v1::EliminationReading> {
        let counters = |CopyCounts { received, delivered, late }| {
            Some(v1::CopyCounters {
                received_frames: received,
                delivered_frames: delivered,
                late_frames: late,
            })
        };
        let [first, second] = self.lines.get(&owner, UNDER_LOCK).ok()?.copies.map(counters);
        Some(v1::EliminationReading { owner, first, second })
    }
}
