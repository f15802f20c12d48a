/** A cap on what waits for readers in all streams together, since a peer can open many and fill each (tor-spec §8.1). */

/** A thousand streams that have each been told to stop hold about half of this. */
export const MAX_UNREAD: number = 1024 * 1024 * 1024

/** Something that holds bytes for a reader. */
export interface Holder {
  /** How many. Only `change` alters it. */
  unread: number
  /** Drops them all, and fails the reader. */
  discard(): void
}

export interface MemoryQuota {
  /** Counts bytes that a holder has gained or given up. Over the limit, the largest holder is made to discard. */
  readonly change: (holder: Holder, bytes: number) => void
}

export const make = (limit: number = MAX_UNREAD): MemoryQuota => {
  const holders = new Set<Holder>()
  let total = 0
  return {
    change: (holder, bytes) => {
      if (holder.unread === 0) holders.add(holder)
      if ((holder.unread += bytes) === 0) holders.delete(holder)
      total += bytes
      if (bytes > 0 && total > limit) [...holders].reduce((a, b) => (b.unread > a.unread ? b : a)).discard()
    },
  }
}
