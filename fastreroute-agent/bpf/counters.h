/* Counts Sidestep's frames on each link, from which the agents work out its loss. Hellos are left
 * out, as some of them are meant to be lost. */
#pragma once

#include "frame.h"

#define IPV6_HEADER_BYTES 40
#define TCP_LENGTH_OFFSET 12

/* Returns how many frames an encapsulated packet is on a cable. The kernel forgets that number when
 * a program adds headers, so it may have to be worked out from the tenant's own headers. */
static __noinline __u32 segments_of(const struct __sk_buff *skb)
{
	__u32 size = skb->gso_size, offset = ETH_HLEN + sizeof(struct vxlan) + TYPE_OFFSET;
	__be16 type = 0;
	__u8 first = 0, protocol = 0;

	if (!size)
		return 1;
	if (skb->gso_segs)
		return skb->gso_segs;
	for (int tags = 0; tags <= MAX_TAGS; tags++, offset += sizeof(struct tag)) {
		if (bpf_skb_load_bytes(skb, offset, &type, sizeof(type)) || !is_vlan(type))
			break;
	}
	offset += sizeof(type);
	bool is_ipv4 = type == bpf_htons(ETH_P_IP);

	bpf_skb_load_bytes(skb, offset, &first, 1);
	/* IPv6 has its next header three bytes before IPv4 has its protocol. */
	bpf_skb_load_bytes(skb, offset + offsetof(struct iphdr, protocol) - (is_ipv4 ? 0 : 3), &protocol, 1);
	offset += is_ipv4 ? (first & 0xf) * 4 : IPV6_HEADER_BYTES;
	if (protocol == IPPROTO_TCP && !bpf_skb_load_bytes(skb, offset + TCP_LENGTH_OFFSET, &first, 1))
		offset += (first >> 4) * 4;
	else
		offset += sizeof(struct udphdr);
	return skb->len > offset ? (skb->len - offset + size - 1) / size : 1;
}

/* Adds a frame to a link's count of sent frames if `sign` is 1, and takes it off again if it is -1. */
static __noinline void count_sent(const struct __sk_buff *skb, __u32 port, int sign)
{
	struct counts *counts = bpf_map_lookup_elem(&link_counts, &port);

	if (counts)
		counts->sent += sign * segments_of(skb);
}

static __noinline void count_received(const struct __sk_buff *skb)
{
	__u32 port = skb->ifindex;
	struct counts *counts = bpf_map_lookup_elem(&link_counts, &port);

	if (counts)
		counts->received += segments_of(skb);
}
