//! The verdict of the agents on a link that loses too many frames.

use sidestep_proto::findings::percent;

use super::names::{Names, SwitchKey};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Degradation {
    /// Whether the loss is so heavy that the link's traffic takes its bypasses.
    pub is_heavy: bool,
    /// The switches at the link's ends.
    pub ends: [SwitchKey; 2],
    /// The share of frames that are lost on the way from each of `ends`.
    pub loss: [f64; 2],
}

impl Degradation {
    /// Says what the link loses, as the rest of a sentence whose subject is the link.
    pub(crate) fn describe(&self, names: &Names) -> String {
        let of_direction = |end: usize| {
            let (loss, from, to) = (self.loss[end], self.ends[end], self.ends[1 - end]);
            (loss > 0.0).then(|| (percent(loss), format!("from {} to {}", names[from], names[to])))
        };
        match [0, 1].map(of_direction) {
            [Some((loss, way)), Some((loss_back, way_back))] => {
                format!("loses {loss} of the frames {way}, and {loss_back} {way_back}")
            }
            [Some((loss, way)), None] | [None, Some((loss, way))] => {
                format!("loses {loss} of the frames {way}")
            }
            [None, None] => "has lost frames, and has not yet proved to be clean".to_owned(),
        }
    }
}
