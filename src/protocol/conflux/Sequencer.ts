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

/** What holding a message costs besides its data, so that empty ones count too. */
export const OVERHEAD: number = 128

/** How many messages a SWITCH may say are still on their way. It is 64 MB, far more than any windows hold. */
export const MAX_MISSING: number = 2 ** 17

/** What the peer did wrong. */
export type Problem = string

/** §2.8: a stream's messages keep their order, XON and XOFF too. These two are about one circuit. */
export const isSequenced = ({ _tag }: StreamMessage): boolean =>
  _tag !== "BeginDir" && _tag !== "StreamSendme"

const costOf = (message: StreamMessage): number =>
  OVERHEAD + (message._tag === "Data" ? message.data.length : 0)

/** Where one leg stands. Only the `Sequencer` changes it. */
export interface Position {
  /** The numbers of the last messages on it. */
  sent: number
  received: number
  hasSent: boolean
  /** Whether the last that came on it was a SWITCH. */
  isAfterSwitch: boolean
  readonly backlog: Backlog
}

export class Sequencer {
  /** How many messages have been sent, and how many passed on in order. */
  sent: number = 0
  delivered: number = 0
  /** The cost of those that are held back, in bytes. */
  held: number = 0
  private heldCount = 0
  private readonly legs: Array<Position> = []
  private readonly role: "client" | "exit"

  constructor(role: "client" | "exit") {
    this.role = role
  }

  /** Adds a leg whose LINK has these numbers. Nothing is ever sent again, so none may be missing (§2.4.4). */
  add(peerSent: bigint = 0n, peerReceived: bigint = 0n): Position | Problem {
    if (peerSent > this.delivered) return "LINK counts messages that have not come"
    if (peerReceived > this.sent) return "LINK counts messages that were not sent"
    const [sent, received] = [Number(peerReceived), Number(peerSent)]
    const leg = { sent, received, hasSent: false, isAfterSwitch: false, backlog: new Backlog() }
    this.legs.push(leg)
    return leg
  }

  /**
   * Takes out a leg that has ended, and tells whether the set may go on (§2.4.3): only if we sent nothing on
   * it, and the peer has since moved to another. If the peer had come back to it, `check` will find the gap.
   */
  remove(leg: Position): boolean {
    this.legs.splice(this.legs.indexOf(leg), 1)
    const isLeftBehind = this.legs.some(({ received }) => received >= leg.received)
    return !leg.hasSent && isLeftBehind && leg.backlog.seqno === Infinity && this.check() === undefined
  }

  /** Counts a message that is about to go on a leg. Gives the number for a SWITCH before it, or 0 for none. */
  send(leg: Position): number {
    const elsewhere = this.sent - leg.sent
    leg.sent = ++this.sent
    leg.hasSent = true
    return elsewhere
  }

  /** A SWITCH that changes nothing would be a free cell, with which an exit could mark a circuit (§4.3). */
  onSwitch(leg: Position, seqnum: number): Problem | undefined {
    if (this.role === "client" && this.sent === 0) return "SWITCH came before any request"
    if (leg.isAfterSwitch) return "two SWITCHes came in a row"
    // C tor sends one if it changes its mind about the leg for its very first message.
    if (seqnum === 0 && (this.delivered > 0 || leg.received > 0)) return "a SWITCH skips nothing"
    leg.received += seqnum
    leg.isAfterSwitch = true
    if (leg.received < this.delivered) return "a SWITCH leads to a message that has come already"
    if (leg.received - this.delivered - this.heldCount > MAX_MISSING)
      return "a SWITCH skips more than can be on its way"
    return this.check()
  }

  /** Whether it is this message's turn. If not, it is held. Unless `held` is 0, call `next` and `check` then. */
  onMessage(leg: Position, message: StreamMessage): boolean {
    leg.isAfterSwitch = false
    if (++leg.received === this.delivered + 1) {
      this.delivered++
      return true
    }
    leg.backlog.push(leg.received, message)
    this.held += costOf(message)
    this.heldCount++
    return false
  }

  /** The held message whose turn it is, if there is one. Its bytes are good until the next `onMessage`. */
  next(): StreamMessage | undefined {
    for (const { backlog } of this.legs) {
      if (backlog.seqno !== this.delivered + 1) continue
      const message = backlog.shift()
      this.delivered++
      this.held -= costOf(message)
      this.heldCount--
      return message
    }
    return undefined
  }

  /** Finds a number that came twice, or one that no leg can bring any more. */
  check(): Problem | undefined {
    let canGoOn = false
    for (const { backlog, received } of this.legs) {
      if (backlog.seqno <= this.delivered) return "two messages came with one sequence number"
      canGoOn ||= received <= this.delivered
    }
    return canGoOn ? undefined : "every leg has skipped a message"
  }

  /** Drops all legs, and what they hold. */
  clear(): void {
    this.legs.length = this.held = this.heldCount = 0
  }
}
