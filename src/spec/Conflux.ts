/** The bodies of the messages that join circuits into a conflux set, and order what they carry (proposal 329 §2). */
import * as Layout from "./layout/Layout.ts"

const { bytes, constant, named, sequence, struct, u32, u64, u8 } = Layout

/** What the sender wants the other end's scheduler to favour. */
const desiredUx = named(u8, {
  NO_OPINION: 0,
  MIN_LATENCY: 1,
  LOW_MEM_LATENCY: 2,
  HIGH_THROUGHPUT: 3,
  LOW_MEM_THROUGHPUT: 4,
})

export type DesiredUx = Layout.Type<typeof desiredUx>

interface Link {
  /** The secret that names the set. */
  readonly nonce: Uint8Array
  readonly lastSeqnoSent: bigint
  readonly lastSeqnoReceived: bigint
  readonly desiredUx: DesiredUx
}

/** CONFLUX_LINK, and its answer CONFLUX_LINKED. Only version 1 exists. */
export const link: Layout.Group<Link> = sequence(
  constant(u8, 1),
  struct({ nonce: bytes(32), lastSeqnoSent: u64, lastSeqnoReceived: u64, desiredUx }),
)

/** CONFLUX_SWITCH: how many messages went on other legs since this one last carried one. */
export const switchLeg: Layout.Group<{ readonly seqnum: number }> = struct({ seqnum: u32 })
