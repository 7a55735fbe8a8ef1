//! Ranges of bits in a frame's fields and registers, as Open vSwitch's extensions name them.

use bytes::BufMut;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Subfield {
    /// The field's header, which has its class, its number and its length.
    pub(super) header: u32,
    pub(super) offset: u16,
    pub(super) bits: u16,
}

impl Subfield {
    pub(super) const IN_PORT: Self = Self::whole(0x0002);
    pub(crate) const ETH_DST: Self = Self::whole(0x0206);
    pub(crate) const ETH_SRC: Self = Self::whole(0x0406);
    pub(super) const VLAN_TCI: Self = Self::whole(0x0802);
    pub(super) const IP_DST: Self = Self::whole(0x1004);
    pub(crate) const METADATA: Self = Self::whole(0x8000_0408);

    const fn whole(header: u32) -> Self {
        Self { header, offset: 0, bits: 8 * (header & 0xff) as u16 }
    }

    /// Returns a register, which has 32 bits and starts at 0 for each frame.
    pub(crate) const fn register(number: u8) -> Self {
        Self::whole(0x0001_0004 | (number as u32) << 9)
    }

    pub(crate) const fn part(self, offset: u16, bits: u16) -> Self {
        Self { offset: self.offset + offset, bits, ..self }
    }

    /// Writes the field and the offset, as a `learn` action has them.
    pub(super) fn put(self, out: &mut Vec<u8>) {
        out.put_u32(self.header);
        out.put_u16(self.offset);
    }
}

/// The registers in which learnt flows match an Ethernet address: its top 16 bits, and the rest.
pub(crate) const ADDRESS_REGISTERS: [Subfield; 2] = [Subfield::register(4), Subfield::register(5)];
