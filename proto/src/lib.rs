//! The `sidestep.v1` gRPC contract. The `.proto` files beside this crate are its manual.

pub mod json;

/// Messages, clients and servers of `sidestep.v1`.
#[allow(clippy::large_enum_variant, reason = "generated code")]
pub mod v1 {
    tonic::include_proto!("sidestep.v1");
}

/// The encoded `FileDescriptorSet`, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The largest message that the controller and the agent take.
pub const MAX_MESSAGE_BYTES: usize = 64 << 20;

impl v1::Network {
    pub fn name(&self) -> &str {
        self.spec.as_ref().map_or("", |spec| &spec.name)
    }
}
