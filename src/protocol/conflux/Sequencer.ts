/**
 * The order of a conflux set's messages (proposal 329 §2.6). Each end numbers what it sends on all legs
 * together, but the numbers are not on the wire. A leg counts its own messages, and a SWITCH tells how many
 * went on other legs meanwhile. The receiver holds back what comes before its turn.
 *
 * It runs for each cell, and so changes in place.
 */
import type { StreamMessage } from "../../spec/RelayMessage.ts"
import { Backlog } from "./Backlog.ts"

/** The most that a set holds back, in bytes, if `cfx_max_oooq_bytes` allows more. */
export const MAX_HELD: number = 256 * 1024 * 1024

/** How many messages a SWITCH may say are still on their way. It is 64 MB, far more than any windows hold. */
export const MAX_MISSING: number = 2 ** 17

/** What the peer did wrong. */
export type Problem = string

/** This one is no fault of the peer's if a leg has been lost. */
export const GAP: Problem = "every leg has skipped a message"

/** §2.8: a stream's messages keep their order, XON and XOFF too. These two are about one circuit. */
export const isSequenced = ({ _tag }: StreamMessage): boolean =>
  _tag !== "BeginDir" && _tag !== "StreamSendme"

/** Where one leg stands. Only the `Sequencer` changes it. */
export interface Position {
  /** The numbers of the last messages on it. */
  sent: number
  received: number
  hasSent: boolean
  /** What came on it last. */
  latest: "nothing" | "switch" | "message"
  isLost: boolean
  readonly backlog: Backlog
}

export class Sequencer {
  /** How many messages have been sent, and how many passed on in order. */
  sent: number = 0
  delivered: number = 0
  /** The memory of those that are held back, in bytes. */
  held: number = 0
  private heldCount = 0
  private legs: Array<Position> = []

  /** Adds a leg whose LINK has these numbers. Nothing is ever sent again, so none may be missing (§2.4.4). */
  add(peerSent: bigint = 0n, peerReceived: bigint = 0n): Position | Problem {
    if (peerSent > this.delivered) return "LINK counts messages that have not come"
    if (peerReceived > this.sent) return "LINK counts messages that were not sent"
    const [sent, received] = [Number(peerReceived), Number(peerSent)]
    const leg: Position = {
      sent,
      received,
      hasSent: false,
      latest: "nothing",
      isLost: false,
      backlog: new Backlog(),
    }
    this.legs.push(leg)
    return leg
  }

  /**
   * Notes that a leg has ended. What it has brought still gets its turn. Tells whether nothing can have been
   * lost (§2.4.3): we sent nothing on it, and the peer has since moved to another. If the peer had come back to
   * it, `check` will find the gap.
   */
  lose(leg: Position): boolean {
    leg.isLost = true
    this.legs = this.legs.filter(({ backlog, isLost }) => !isLost || backlog.size > 0)
    return !leg.hasSent && this.legs.some(({ isLost, received }) => !isLost && received >= leg.received)
  }

  /** Counts a message that is about to go on a leg. Gives the number for a SWITCH before it, or 0 for none. */
  send(leg: Position): number {
    const elsewhere = this.sent - leg.sent
    leg.sent = ++this.sent
    leg.hasSent = true
    return elsewhere
  }

  /** A SWITCH that changes nothing would be a free cell, with which an exit could mark a circuit (§4.2.1). */
  onSwitch(leg: Position, seqnum: number): Problem | undefined {
    if (leg.latest === "switch") return "two SWITCHes came in a row"
    // C tor announces each change of leg, even to a new one that has missed nothing.
    if (seqnum === 0 && leg.latest !== "nothing") return "a SWITCH skips nothing"
    leg.received += seqnum
    leg.latest = "switch"
    if (leg.received < this.delivered) return "a SWITCH leads to a message that has come already"
    if (leg.received - this.delivered - this.heldCount > MAX_MISSING)
      return "a SWITCH skips more than can be on its way"
    return this.check()
  }

  /** Whether it is this message's turn. If not, it is held. Unless `held` is 0, call `next` and `check` then. */
  onMessage(leg: Position, message: StreamMessage): boolean {
    leg.latest = "message"
    if (++leg.received === this.delivered + 1) {
      this.delivered++
      return true
    }
    const before = leg.backlog.size
    leg.backlog.push(leg.received, message)
    this.held += leg.backlog.size - before
    this.heldCount++
    return false
  }

  /** The held message whose turn it is, if there is one. Use or copy its bytes at once. */
  next(): StreamMessage | undefined {
    for (const { backlog } of this.legs) {
      if (backlog.seqno !== this.delivered + 1) continue
      const before = backlog.size
      const message = backlog.shift()
      this.delivered++
      this.held -= before - backlog.size
      this.heldCount--
      return message
    }
    return undefined
  }

  /** Finds a number that came twice, or one that no leg can bring any more. */
  check(): Problem | undefined {
    let canGoOn = false
    for (const { backlog, isLost, received } of this.legs) {
      if (backlog.seqno <= this.delivered) return "two messages came with one sequence number"
      canGoOn ||= !isLost && received <= this.delivered
    }
    return canGoOn ? undefined : GAP
  }

  /** Drops all legs, and what they hold. */
  clear(): void {
    this.legs.length = this.held = this.heldCount = 0
  }
}
