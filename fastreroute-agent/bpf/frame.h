/* The wire formats of docs/data-plane.md, and the edits that are made to frames. */
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/udp.h>

#include "maps.h"

/* Leaves the frame to the next program, or to whatever else has the interface. */
#define PASS TC_ACT_UNSPEC

/* A frame's mark holds an action and a label, which tell the next of these programs what to do. Two
 * versions run side by side during an upgrade, so these values never change. */
enum mark_action {
	SEND = 0x530, /* send the frame as it is */
	TRY_PRIMARY, /* use the labelled tunnel's primary, or its bypass if there is no carrier */
	TRY_BYPASS, /* use the labelled tunnel's bypass, or its primary if there is no carrier */
	ENCAP, /* encapsulate these segments for the LSP head with the label */
	DECAP, /* decapsulate these segments */
	REPLICATE, /* number these segments, and send them into the labelled LSP and its replica */
	FLOOD, /* send this copy into the pseudowire that lan.h has named */
	ANNOUNCE, /* the same, as an announcement of its source address */
	REPORT_LOOP, /* the same, as a notice that its source address keeps moving */
};
#define LABEL_MASK 0xfffff
#define MARK(action, label) ((action) << 20 | (label))
#define ACTION_OF(mark) ((mark) >> 20)

#define FABRIC_PREFIX 0x025353
#define FABRIC_ADDRESS ((__u64)FABRIC_PREFIX << 24)
#define UDP_PORT 21331
#define VXLAN_HAS_VNI 0x08000000
/* The frames of a hitless line have these flags too. */
#define VXLAN_NUMBERED 0x40000000
#define VXLAN_SECOND_COPY 0x20000000
#define VTEP_ADDRESSES 0xf0000000
#define DONT_FRAGMENT 0x4000

#define BOTTOM_OF_STACK 0x100
#define MPLS_TTL 0xff
#define PLAIN 0x02
#define WITH_NSH 0x06
/* An NSH header with no metadata, over Ethernet. */
#define NSH_BASE 0x0fc20203
#define NSH_PATH 0x000000ff

/* The addresses of hellos and probes, and their bits. */
#define VXLAN_PROBE 0xc0000200
#define MPLS_PROBE 0x0e5353000000
enum { RETURNING = 1, TRACED = 2, HELLO = 4, DISCOVERY = 8, PROBE_BITS = 15 };

#define MAX_TAGS 8
#define TYPE_OFFSET offsetof(struct ethhdr, h_proto)

struct tag {
	__be16 type, control;
};

struct vxlan {
	struct iphdr ip;
	struct udphdr udp;
	__be32 flags, vni;
};

/* The outer headers of a frame on a link. The padding aligns what follows the Ethernet header. */
struct outer {
	__u16 padding;
	struct ethhdr eth;
	union {
		struct vxlan vxlan;
		__be32 labels[2];
	};
};

static __always_inline __u32 get24(const __u8 *bytes)
{
	return bytes[0] << 16 | bytes[1] << 8 | bytes[2];
}

static __always_inline __u64 get48(const __u8 *bytes)
{
	return (__u64)get24(bytes) << 24 | get24(bytes + 3);
}

static __always_inline void put24(__u8 *bytes, __u32 value)
{
	bytes[0] = value >> 16;
	bytes[1] = value >> 8;
	bytes[2] = value;
}

static __always_inline void put48(__u8 *bytes, __u32 high, __u32 low)
{
	put24(bytes, high);
	put24(bytes + 3, low);
}

static __always_inline bool is_vlan(__be16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

static __always_inline bool is_ip(__be16 type)
{
	return type == bpf_htons(ETH_P_IP) || type == bpf_htons(ETH_P_IPV6);
}

static __always_inline bool is_mpls(__be16 type)
{
	return type == bpf_htons(ETH_P_MPLS_UC) || type == bpf_htons(ETH_P_MPLS_MC);
}

/* Returns the wire format of an Ethernet header, or 0 for a frame that is not Sidestep's. */
static __always_inline enum format format_of(const struct ethhdr *eth)
{
	if (eth->h_proto == bpf_htons(ETH_P_IP))
		return get24(eth->h_source) == FABRIC_PREFIX && eth->h_source[3] < 0x10 ? VXLAN : 0;
	return eth->h_proto == bpf_htons(ETH_P_MPLS_UC) && get48(eth->h_dest) == FABRIC_ADDRESS ? MPLS : 0;
}

static __always_inline void set_lsp_address(struct ethhdr *eth, __u32 owner_top, __u32 label)
{
	put48(eth->h_dest, 0x060000 | owner_top, label);
}

/* Returns 0 for a header whose checksum is right. */
static __always_inline __sum16 ip_checksum(const struct iphdr *ip)
{
	__u32 sum = 0;

	COMPILER_BARRIER();
#pragma unroll
	for (unsigned int at = 0; at < sizeof(*ip) / 2; at++)
		sum += ((const __u16 *)ip)[at];
	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

static __always_inline void set_checksum(struct iphdr *ip)
{
	ip->check = 0;
	ip->check = ip_checksum(ip);
}

static __always_inline bool load_ethernet(const struct __sk_buff *skb, struct ethhdr *eth)
{
	return !bpf_skb_load_bytes(skb, 0, eth, ETH_HLEN);
}

static __always_inline bool store_ethernet(struct __sk_buff *skb, const struct ethhdr *eth)
{
	return !bpf_skb_store_bytes(skb, 0, eth, ETH_HLEN, 0);
}

/* Writes past the Ethernet header, and updates the checksum that a NIC has computed over the
 * frame. */
static __always_inline bool store(struct __sk_buff *skb, __u32 offset, const void *bytes, __u32 length)
{
	return !bpf_skb_store_bytes(skb, offset, bytes, length, BPF_F_RECOMPUTE_CSUM);
}

/* Sets the EtherType of an untagged frame, both in its bytes and in skb->protocol. No helper sets
 * the latter, but the kernel reads the type again when it pops a tag out of the bytes, which is
 * where the first of two pushed tags goes. If the type is itself a tag's, that tag ends up in
 * skb->vlan_tci, as it would on receipt. */
static __noinline bool set_type(struct __sk_buff *skb, __be16 type)
{
	if (bpf_skb_store_bytes(skb, TYPE_OFFSET, &type, sizeof(type), 0))
		return false;
	if (skb->protocol == type && !is_vlan(type))
		return true;
	return !bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0) &&
	       !bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0) &&
	       !bpf_skb_vlan_pop(skb) && !bpf_skb_vlan_pop(skb);
}

/* Adds or removes bytes after the Ethernet header, and gives the frame a type. The kernel does this
 * only for IP, and only if an IP header's worth is left, so a runt is padded as a NIC would pad it. */
static __noinline bool resize(struct __sk_buff *skb, int bytes, __be16 type)
{
	int least = ETH_HLEN + (int)sizeof(struct iphdr) - bytes;

	if (bytes < 0 && (int)skb->len < least && bpf_skb_change_tail(skb, least, 0))
		return false;
	if (skb->protocol != bpf_htons(ETH_P_IP) && !set_type(skb, bpf_htons(ETH_P_IP)))
		return false;
	if (bpf_skb_adjust_room(skb, bytes, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO))
		return false;
	return set_type(skb, type);
}

/* Puts a tunnel's label on an encapsulated frame, or takes it off if `label` is 0. */
static __noinline bool set_tunnel(struct __sk_buff *skb, __u32 label)
{
	__u8 address[3];
	__be32 entry;

	if (skb->protocol == bpf_htons(ETH_P_IP)) {
		put24(address, label);
		return !bpf_skb_store_bytes(skb, TYPE_OFFSET - sizeof(address), address, sizeof(address), 0);
	}
	if (!label)
		return resize(skb, -(int)sizeof(entry), bpf_htons(ETH_P_MPLS_UC));
	if (bpf_skb_load_bytes(skb, ETH_HLEN, &entry, sizeof(entry)))
		return false;
	entry = bpf_htonl(label << 12 | (bpf_ntohl(entry) & MPLS_TTL));
	return resize(skb, sizeof(entry), bpf_htons(ETH_P_MPLS_UC)) &&
	       store(skb, ETH_HLEN, &entry, sizeof(entry));
}
