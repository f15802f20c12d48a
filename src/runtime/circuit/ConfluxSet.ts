/**
 * A conflux set at either end (proposal 329): streams that several legs carry. It sends each message on the leg
 * that the scheduler picks, and passes on what arrives in the order that the `Sequencer` gives.
 */
import * as Scheduler from "../../protocol/conflux/Scheduler.ts"
import { GAP, isSequenced, MAX_HELD, type Position, Sequencer } from "../../protocol/conflux/Sequencer.ts"
import type { MessageOf, RelayMessage, StreamMessage } from "../../spec/RelayMessage.ts"
import { CircuitError, type TorError } from "../errors.ts"
import type { Holder } from "../io/MemoryQuota.ts"
import type { World } from "../services/World.ts"
import type { Leg, Route } from "./Leg.ts"
import * as Streams from "./Streams.ts"

type Link = MessageOf<"ConfluxLink">

/** A leg's place in its set. */
export interface Member {
  readonly receive: (message: StreamMessage) => void
  readonly onSwitch: (seqnum: number) => void
  /** Ends the whole set. */
  readonly violation: (problem: string) => void
  /** The leg's circuit has ended. */
  readonly leave: (error: TorError) => void
}

export interface ConfluxSet {
  readonly nonce: Uint8Array
  readonly streams: Streams.Streams
  /** Adds a leg on the terms of the peer's LINK or LINKED. If it cannot, it closes the leg. */
  readonly add: (leg: Leg, terms: Pick<Link, "desiredUx"> & Partial<Omit<Link, "_tag">>) => Member | undefined
  readonly counts: () => { readonly sent: number; readonly delivered: number }
}

export interface Options extends Streams.Options {
  readonly nonce: Uint8Array
  /** Called once, before the remaining legs are closed. */
  readonly onEnded: () => void
  /** Calls `end` after a while, in which the legs that outlive a lost one bring what is on its way. */
  readonly linger?: ((end: () => void) => void) | undefined
}

interface Seat extends Leg {
  readonly position: Position
}

const tooMuchHeld = (): CircuitError =>
  new CircuitError({ reason: "limit", message: "Too much data waited for the slower leg of a conflux set." })

/**
 * On a set, C tor's client gives its true reason in END, and never the MISC of tor-spec §6.3. Ours always gives the
 * usual one, which tells the exit neither what happened nor what software this is.
 */
const fromClient = (message: RelayMessage): RelayMessage =>
  message._tag === "End" ? { ...message, reason: "DONE" } : message

export const make = (world: World, options: Options): ConfluxSet => {
  const { linger, nonce, onRequest, params } = options
  const isClient = !onRequest
  const maxHeld = Math.min(MAX_HELD, params.cfx_max_oooq_bytes)
  const order = new Sequencer()
  let seats: ReadonlyArray<Seat> = []
  let schedule = Scheduler.lowRtt
  /** The leg that carried the last message, and the one that is picked for the next DATA. */
  let current: Seat | undefined
  let picked: Seat | undefined
  let circuitId: number | undefined
  /** Why a leg was lost, if one was. */
  let loss: TorError | undefined
  /** While it lingers, it sends nothing and takes no new stream. */
  let isLingering = false
  let isEnded = false

  /** Without `error`, the streams get that of the first leg to be closed. */
  const end = (closeLeg: (leg: Leg) => void, error?: TorError): void => {
    if (isEnded) return
    const legs = seats
    ;[isEnded, seats, current] = [true, [], undefined]
    order.clear()
    account()
    options.onEnded()
    if (error) streams.close(error)
    legs.forEach(closeLeg)
  }
  const violation = (problem: string): void => end((leg) => leg.violation(problem))
  const giveUp = (): void => end((leg) => leg.close("FINISHED"), loss)
  const disorder = (problem: string): void => (problem === GAP && loss ? giveUp() : violation(problem))

  const holder: Holder = { unread: 0, discard: () => end((leg) => leg.close("RESOURCELIMIT"), tooMuchHeld()) }
  const account = (): void => {
    if (order.held !== holder.unread) world.memory.change(holder, order.held - holder.unread)
  }

  /** Counts a message that is about to go on a leg, and sends the SWITCH that it needs. */
  const turnTo = (seat: Seat): Seat => {
    current = seat
    const seqnum = order.send(seat.position)
    if (seqnum > 0) seat.send({ _tag: "ConfluxSwitch", seqnum })
    return seat
  }

  const route: Route = {
    get circuitId() {
      return circuitId ?? 0
    },
    maxHeld,
    violation,
    // §2.5: windows hold back only DATA.
    send: (message) => {
      const seat = schedule(seats) ?? current ?? seats[0]
      if (!seat || isLingering) return
      if (isSequenced(message)) turnTo(seat)
      seat.send(isClient ? fromClient(message) : message)
    },
    hasRoom: () => !isLingering && (picked = schedule(seats)) !== undefined,
    capacity: () => picked!.capacity(),
    sendData: (message, now) => turnTo(picked!).sendData(message, now),
  }
  const serve = (incoming: Streams.Incoming): void => {
    if (incoming.request._tag === "BeginDir") incoming.refuse("NOTDIRECTORY")
    else if (isLingering) incoming.refuse("DESTROY")
    else onRequest?.(incoming)
  }
  const streams = Streams.make(world, route, { ...options, onRequest: onRequest && serve })

  /**
   * An exit speaks only of a client's streams, so what names none can be refused before its turn. Otherwise the
   * exit could leave a gap, and mark an idle set with any number of cells (§4.2.1).
   */
  const isStray = (streamId?: number): boolean => isClient && !streams.expects(streamId)

  const onSwitch = ({ position }: Seat, seqnum: number): void => {
    const problem = isStray() ? "SWITCH came to a set without streams" : order.onSwitch(position, seqnum)
    if (problem) disorder(problem)
  }

  const receive = ({ position }: Seat, message: StreamMessage): void => {
    if (!isSequenced(message) || order.onMessage(position, message)) streams.receive(message)
    else if (isStray(message.streamId)) violation(`${message._tag} came for an unknown stream`)
    if (isEnded || order.held === 0) return
    for (let next; (next = order.next());) {
      account()
      streams.receive(next)
    }
    const problem = order.check()
    if (problem) disorder(problem)
    else if (order.held > maxHeld) holder.discard()
    else account()
  }

  const leave = (seat: Seat, error: TorError): void => {
    if (isEnded) return streams.close(error)
    if (!seats.includes(seat)) return
    seats = seats.filter((other) => other !== seat)
    loss = error
    const isHarmless = order.lose(seat.position)
    if (order.check()) return giveUp()
    if (isHarmless) return streams.resume()
    if (!linger) return giveUp()
    isLingering = true
    linger(giveUp)
  }

  const add: ConfluxSet["add"] = (leg, { desiredUx, lastSeqnoReceived, lastSeqnoSent }) => {
    if (isEnded) return void leg.close("FINISHED")
    if (seats.length >= params.cfx_max_legs_set) return void leg.violation("a conflux set has too many legs")
    const position = order.add(lastSeqnoSent, lastSeqnoReceived)
    if (typeof position === "string") {
      violation(position)
      return void leg.violation(position)
    }
    const seat = { ...leg, position }
    seats = [...seats, seat]
    schedule = Scheduler.forUx(desiredUx)
    circuitId ??= leg.circuitId
    return {
      receive: (message) => receive(seat, message),
      onSwitch: (seqnum) => onSwitch(seat, seqnum),
      violation,
      leave: (error) => leave(seat, error),
    }
  }

  return { nonce, streams, add, counts: () => ({ sent: order.sent, delivered: order.delivered }) }
}
