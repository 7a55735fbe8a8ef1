//! The part of OpenFlow 1.3 that the agent speaks, with three of Open vSwitch's extra actions.

mod decode;
mod encode;
mod rule;

pub(crate) use decode::{Message, Port, Reply, decode, frame_length};
pub(crate) use encode::{Query, Request};
pub(crate) use rule::{Action, Bucket, Field, Flow, PacketType, Rule, RuleId};
