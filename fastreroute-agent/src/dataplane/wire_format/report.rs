//! The payload of the synthetic frames that measure a link's loss and delay. `link::quality`
//! explains how the fields are used.

use bytes::{Buf, BufMut};

/// Stands for a transit time that is not known.
const UNKNOWN: i32 = i32::MIN;
/// Stands for a grade that is not known.
const NO_GRADE: u8 = 0xff;

/// The counters that a link's loss is measured by. The variants sort from the worst to the best.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Basis {
    /// There are none, so only synthetic frames count.
    #[default]
    None,
    /// The kernel's counters of all that crosses the interface.
    Interface,
    /// The data plane's counters of Sidestep's own frames, which count each segment.
    Frames,
}

/// How much a direction of a link loses. The variants sort from the best to the worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Grade {
    #[default]
    Clean,
    Light,
    Heavy,
}

/// Two counts of frames, which wrap around. They are of one end's two directions, except in a
/// [`Checkpoint`] and in a sample of the history, which have one direction's two ends.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Counts {
    pub sent: u32,
    pub received: u32,
}

impl Counts {
    pub(crate) fn since(self, earlier: Self) -> Self {
        let sent = self.sent.wrapping_sub(earlier.sent);
        Self { sent, received: self.received.wrapping_sub(earlier.received) }
    }
}

impl std::iter::Sum for Counts {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, counts| Self {
            sent: sum.sent.wrapping_add(counts.sent),
            received: sum.received.wrapping_add(counts.received),
        })
    }
}

/// A point in one direction's traffic from which a period can start. `counts.received` is from a
/// report of the receiving end, and the sending end has read `counts.sent` after getting that report.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Checkpoint {
    /// The epoch of that report, which is never 0.
    pub epoch: u32,
    pub counts: Counts,
}

/// What one end of a link tells the other. "Incoming" and "outgoing" are as the sender sees them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Report {
    pub stamp: u32,
    /// A random number that changes whenever the counts cannot be compared with earlier ones.
    pub epoch: u32,
    pub sequence: u32,
    /// The low bits of the sender's clock. They are the same for all frames of a batch.
    pub sent_at_micros: u32,
    /// The transit time of incoming reports, which includes the offset between the two clocks.
    pub transit_micros: Option<i32>,
    /// The best counters that the sender has, and those that `counts` are from.
    pub best_basis: Basis,
    pub basis: Basis,
    pub counts: Counts,
    pub checkpoint: Option<Checkpoint>,
    /// Whether the sender asks for more synthetic frames.
    pub wants_more: bool,
    /// The sender's grade, with the loss. It is `None` until the sender has heard the far end.
    pub incoming: Option<(Grade, f32)>,
    /// The grade that the sender last heard from the far end, with the loss.
    pub outgoing: (Grade, f32),
}

impl Report {
    pub(crate) fn payload(self) -> Vec<u8> {
        let no_checkpoint = Checkpoint { epoch: 0, counts: Counts::default() };
        let (checkpoint, mut out) = (self.checkpoint.unwrap_or(no_checkpoint), Vec::new());
        for word in [self.stamp, self.epoch, self.sequence, self.sent_at_micros, checkpoint.epoch] {
            out.put_u32(word);
        }
        for Counts { sent, received } in [self.counts, checkpoint.counts] {
            out.put_u32(sent);
            out.put_u32(received);
        }
        out.put_i32(self.transit_micros.unwrap_or(UNKNOWN));
        out.extend([self.best_basis as u8, self.basis as u8, self.wants_more.into()]);
        for verdict in [self.incoming, Some(self.outgoing)] {
            out.put_u8(verdict.map_or(NO_GRADE, |(grade, _)| grade as u8));
            out.put_f32(verdict.unwrap_or_default().1);
        }
        out
    }

    pub(crate) fn parse(payload: &[u8]) -> Option<Self> {
        const LENGTH: usize = 53;
        let mut rest = payload.get(..LENGTH)?;
        let [stamp, epoch, sequence, sent_at_micros, far_epoch] = [(); 5].map(|()| rest.get_u32());
        let [counts, at_checkpoint] =
            [(); 2].map(|()| Counts { sent: rest.get_u32(), received: rest.get_u32() });
        let transit_micros = Some(rest.get_i32()).filter(|&micros| micros != UNKNOWN);
        // A later release may have better counters, and then has these too.
        let bases = [Basis::None, Basis::Interface, Basis::Frames];
        let [best_basis, basis] = [(); 2].map(|()| bases[usize::from(rest.get_u8()).min(2)]);
        let wants_more = rest.get_u8() != 0;
        let [incoming, outgoing] = [(); 2].map(|()| {
            let (grade, loss) = (usize::from(rest.get_u8()), rest.get_f32());
            let grade = [Grade::Clean, Grade::Light, Grade::Heavy].get(grade)?;
            (0.0..=1.0).contains(&loss).then_some((*grade, loss))
        });
        let checkpoint = Checkpoint { epoch: far_epoch, counts: at_checkpoint };
        Some(Self {
            stamp,
            epoch,
            sequence,
            sent_at_micros,
            transit_micros,
            best_basis,
            basis,
            counts,
            checkpoint: (far_epoch != 0).then_some(checkpoint),
            wants_more,
            incoming,
            outgoing: outgoing?,
        })
    }
}
