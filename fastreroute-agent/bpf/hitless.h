/* Sequence numbers and the elimination of duplicates, at the two ends of a hitless line.
 *
 * Each end numbers the frames that it sends, from a random start, and never starts again while its
 * maps last. The other end delivers each number once. It keeps a window of the latest numbers as a
 * ring of blocks, and block N takes slot N modulo the ring's size. Each slot says which block it
 * holds, so what to do with a frame follows from that one slot:
 *
 *   the frame's own block    deliver the frame, unless its bit is set
 *   a later one of its run   drop it as too late, as it may have been delivered
 *   any other block          start the frame's block in that slot, and deliver the frame
 *
 * The last case covers a long outage, and a sender that has rebooted, with no timer and no reset.
 * A frame that fills a gap is delivered however the two paths' frames are interleaved. */
#pragma once

#include "frame.h"

/* Two blocks count as from the same run of their sender if they are no further apart than this, which
 * is 2^32 frames. */
#define SAME_RUN_BLOCKS (1 << 20)
/* A number has 60 bits. The top 28 are in the outer IP source address. They stay the same for 2^32
 * frames, so a flow keeps to one queue of a NIC. The rest are in VXLAN's reserved fields, which keeps
 * a receiving NIC or GRO from merging two frames. */
#define TOP_BITS_MASK 0x0fffffff

struct sequence {
	__u64 number;
	bool is_second_copy;
};

struct second_path {
	__u32 label, port, rate_kbps;
};

static __always_inline __u64 owner_of(const struct lsp *lsp)
{
	return (__u64)lsp->owner_top << 24 | lsp->owner_low;
}

/* Finds where the second copy of an owner's frames goes. A copy has no bypass, so its head names a
 * port. */
static __noinline bool find_second_path(struct second_path *path, __u32 owner_top, __u32 owner_low)
{
	struct rule rule;

	if (!fetch(&rule, REPLICA, owner_low, owner_top) || !fetch(&rule, LSP_HEAD, rule.replica.label, 0))
		return false;
	*path = (struct second_path){ rule.key.id, rule.lsp.next.port, rule.lsp.rate_kbps };
	return rule.lsp.owner_top == owner_top && rule.lsp.owner_low == owner_low;
}

static __noinline bool take_number(struct sequence *sequence, const struct lsp *head)
{
	__u64 owner = owner_of(head);
	struct line *line = bpf_map_lookup_elem(&lines, &owner);

	if (!line)
		return false;
	bpf_spin_lock(&line->lock);
	sequence->number = line->next_number++;
	bpf_spin_unlock(&line->lock);
	return true;
}

/* Adds a sequence number to the headers of a plain virtual link. */
static __always_inline void put_sequence(struct vxlan *vxlan, const struct sequence *sequence)
{
	__u32 top = sequence->number >> 32 & TOP_BITS_MASK, low = sequence->number;

	vxlan->ip.saddr |= bpf_htonl(top);
	vxlan->flags |= bpf_htonl(VXLAN_NUMBERED | (sequence->is_second_copy ? VXLAN_SECOND_COPY : 0) | low >> 8);
	vxlan->vni |= bpf_htonl(low & 0xff);
}

static __always_inline bool has_sequence(const struct vxlan *vxlan)
{
	return (bpf_ntohl(vxlan->flags) & 0xff000000 & ~VXLAN_SECOND_COPY) == (VXLAN_HAS_VNI | VXLAN_NUMBERED);
}

static __always_inline __u64 number_of(const struct vxlan *vxlan)
{
	__u32 low = bpf_ntohl(vxlan->flags) << 8 | (bpf_ntohl(vxlan->vni) & 0xff);

	return (__u64)(bpf_ntohl(vxlan->ip.saddr) & TOP_BITS_MASK) << 32 | low;
}

/* Turns an encapsulated second copy into the first copy, which takes the LSP with this label. */
static __noinline bool make_first_copy(struct __sk_buff *skb, __u32 label)
{
	const __u32 flags_offset = ETH_HLEN + offsetof(struct vxlan, flags);
	__u8 address[3];
	__be32 flags;

	put24(address, label);
	if (bpf_skb_load_bytes(skb, flags_offset, &flags, sizeof(flags)))
		return false;
	flags &= ~bpf_htonl(VXLAN_SECOND_COPY);
	return !bpf_skb_store_bytes(skb, ETH_ALEN - sizeof(address), address, sizeof(address), 0) &&
	       store(skb, flags_offset, &flags, sizeof(flags));
}

static __always_inline bool is_earlier_in_run(__u64 block, __u64 other)
{
	/* The subtraction wraps round to a large number unless `other` is the later one. */
	return other - block - 1 < SAME_RUN_BLOCKS;
}

/* Returns the size of the ring by which a block finds its slot, or 0 if the block has left the window.
 * The caller holds the line's lock.
 *
 * The agent may have made more slots. The ring grows from a block that no frame has reached yet, and
 * the blocks before that keep their slots, so nothing is forgotten. Only one earlier size is kept, so
 * the ring must go round once before it grows again. */
static __always_inline __u32 ring_size_for(struct line *line, __u64 block, __u32 slots_allocated)
{
	if (block != line->newest_block && !is_earlier_in_run(block, line->newest_block)) {
		line->newest_block = block;
		if (slots_allocated > line->blocks && block - line->resized_at >= line->blocks) {
			line->earlier_blocks = line->blocks;
			line->blocks = slots_allocated;
			line->resized_at = block;
		}
	}
	if (!is_earlier_in_run(block, line->resized_at))
		return line->blocks;
	return line->resized_at - block <= line->earlier_blocks ? line->earlier_blocks : 0;
}

enum arrival { FIRST, DUPLICATE, LATE };

/* Records a frame in the slot of its block. The caller holds the line's lock. */
static __always_inline enum arrival record(struct block *slot, __u64 number)
{
	__u64 block = number / BLOCK_FRAMES, bit = 1ULL << number % 64;
	__u64 *word = &slot->delivered[number % BLOCK_FRAMES / 64];

	if (is_earlier_in_run(block, slot->number))
		return LATE;
	if (slot->number != block) {
		__builtin_memset(slot->delivered, 0, sizeof(slot->delivered));
		slot->number = block;
	}
	if (*word & bit)
		return DUPLICATE;
	*word |= bit;
	return FIRST;
}

/* Counts a numbered frame that has reached the end of `lsp`, and returns whether to deliver it. */
static __noinline bool is_first_to_arrive(const struct vxlan *vxlan, const struct lsp *lsp)
{
	struct block_key key = { .owner = owner_of(lsp) };
	struct line *line = bpf_map_lookup_elem(&lines, &key.owner);
	__u32 *slots_allocated = bpf_map_lookup_elem(&window_sizes, &key.owner);
	__u64 number = number_of(vxlan);

	if (!line || !slots_allocated) {
		drop(NO_RULE);
		return false;
	}
	/* No map may be read under a lock, so the lock is taken twice. */
	bpf_spin_lock(&line->lock);
	__u32 ring_size = ring_size_for(line, number / BLOCK_FRAMES, *slots_allocated);

	bpf_spin_unlock(&line->lock);
	key.slot = number / BLOCK_FRAMES & (ring_size - 1);
	struct block *slot = bpf_map_lookup_elem(&window_blocks, &key);
	struct copy_counts *counts = &line->copies[vxlan->flags & bpf_htonl(VXLAN_SECOND_COPY) ? 1 : 0];

	bpf_spin_lock(&line->lock);
	enum arrival arrival = slot && ring_size ? record(slot, number) : LATE;

	counts->received++;
	counts->delivered += arrival == FIRST;
	counts->late += arrival == LATE;
	bpf_spin_unlock(&line->lock);
	return arrival == FIRST;
}
