//! The part of OpenFlow 1.3 that the agent speaks, with a few of Open vSwitch's extensions.

mod action;
mod decode;
mod encode;
mod id;
mod learn;
mod multipart;
mod reading;
mod rule;
mod subfield;

pub(crate) use action::{Action, ControllerId, Field, PacketType};
pub(crate) use decode::{Message, PortEvent, decode, frame_length};
pub(crate) use encode::{Query, Request};
pub(crate) use id::{GroupId, LEARNT_TABLES, LearntCookie, RuleId, meter_label};
pub(crate) use learn::{FlowPart, Learn};
pub(crate) use multipart::MeterCounts;
pub(crate) use reading::{CARRIER_LOST, NOT_LIVE, PortDesc};
pub(crate) use rule::{Bucket, Flow, FoundRule, Rule, Watch, digest};
pub(crate) use subfield::{ADDRESS_REGISTERS, Subfield};
