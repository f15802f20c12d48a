/** A TCP connection in memory: bytes in order, a delay, a window, and the faults of both machines. */
import * as Effect from "effect/Effect"
import * as Rng from "../../protocol/Rng.ts"
import * as Bytes from "../../spec/Bytes.ts"
import { SocketError } from "../errors.ts"
import * as Signal from "../io/Signal.ts"
import type { Socket } from "../services/Network.ts"
import * as SendQueue from "./SendQueue.ts"
import { type End, type Site, TCP_GIVES_UP } from "./Site.ts"
import * as Tally from "./Tally.ts"
import type { Timeline } from "./Timeline.ts"

/** What all wires share. */
export interface Medium {
  readonly timeline: Timeline
  /** One way, in ms. */
  readonly latency: number
  readonly rng: Rng.Rng
}

/** One end of a wire. */
export interface Plug {
  readonly connection: Omit<Socket, "remote">
  /** Lets go of it. The peer reads what was sent, and then the end. */
  readonly close: () => void
  /** Lets go of it, so that the peer sees a failure. What still waits for a line is lost. */
  readonly abort: () => void
}

/** The one-way delay between two machines. */
export const delay = ({ latency }: Medium, a: Site, b: Site): number =>
  a === b ? 0 : latency + (a.faults.latency ?? 0) + (b.faults.latency ?? 0)

/** Which of two machines holds up what is between them. Loopback never stalls. */
export const stalling = (a: Site, b: Site): Site | undefined =>
  a === b ? undefined : a.faults.stalled ? a : b.faults.stalled ? b : undefined

interface Side {
  readonly site: Site
  readonly changed: Signal.Signal
  readonly queue: SendQueue.SendQueue
  unread: Array<Uint8Array>
  /** Of the bytes that are sent to this side. */
  readonly tally: Tally.Tally
  /** When the last thing sent to this side arrives. Nothing overtakes it. */
  lastArrival: number
  /** What came for this side during a stall. */
  readonly delayed: Array<SendQueue.Packet>
  /** What follows the unread bytes. */
  ending: "end" | "reset" | undefined
  writing: "open" | "ended" | "refused"
  closed: boolean
}

const broken: Effect.Effect<never, SocketError> = Effect.suspend(() =>
  Effect.fail(new SocketError({ reason: "reset", message: "The connection was reset." })),
)

/** Joins two machines. */
export const connect = (medium: Medium, a: Site, b: Site): readonly [Plug, Plug] => {
  const { timeline } = medium
  /** For those who wait until what they wrote has moved. */
  const progress = Signal.make()
  let severed = false
  let lostSomething = false

  const isSilent = (): boolean => a !== b && (a.silent || b.silent)
  const peerOf = (self: Side): Side => sides[self === sides[0] ? 1 : 0]

  /** During a stall it also arranges for `wake` to run at its end. */
  const awaitsStall = (): boolean => stalling(a, b)?.watchers.add(wake) !== undefined
  const wake = (): void => {
    if (awaitsStall()) return
    for (const side of sides) {
      for (const packet of side.delayed.splice(0)) arrive(side, packet)
      side.queue.resume()
      side.changed.notify()
    }
    progress.notify()
  }

  const side = (site: Site, peer: Site): Side => {
    const lines = a === b ? [] : [site.uplink, peer.downlink]
    const self: Side = {
      site,
      changed: Signal.make(),
      queue: SendQueue.make({
        // TCP sends next to nothing into silence, so the bytes are lost without taking a share.
        lines: () => (isSilent() ? [] : lines.filter((line) => line.bandwidth() < Infinity)),
        // After a close a full buffer holds nothing back, or a peer that only writes would never learn of it.
        isHeld: () => awaitsStall() || (peerOf(self).tally.isBufferFull() && !self.closed),
        depart: (packet) => travel(peerOf(self), packet),
      }),
      unread: [],
      tally: Tally.make(timeline.now, () => delay(medium, a, b)),
      lastArrival: 0,
      delayed: [],
      ending: undefined,
      writing: "open",
      closed: false,
    }
    return self
  }
  const sides = [side(a, b), side(b, a)] as const

  const reset = (): void => {
    severed = true
    for (const side of sides) {
      side.queue.clear()
      side.ending ??= "reset"
      side.writing = "refused"
    }
    for (const signal of [...sides.map(({ changed }) => changed), progress]) signal.notify()
  }

  const travel = (to: Side, packet: SendQueue.Packet): void => {
    to.lastArrival = Math.max(to.lastArrival, timeline.now() + delay(medium, a, b))
    timeline.at(to.lastArrival, "caused", () => arrive(to, packet))
    progress.notify()
  }

  const arrive = (to: Side, packet: SendQueue.Packet): void => {
    if (severed) return
    if (isSilent()) {
      // A machine resets its connections when it is back, but not one that it has let go of.
      if (peerOf(to).closed) timeline.at(timeline.now() + TCP_GIVES_UP, "background", reset)
      return void (lostSomething = true)
    }
    if (lostSomething) return reset()
    if (to.closed) return
    if (awaitsStall()) return void to.delayed.push(packet)
    if (typeof packet === "function") packet()
    else receive(to, packet)
    to.changed.notify()
    progress.notify()
  }

  const receive = (to: Side, bytes: Uint8Array): void => {
    to.tally.add("arrived", bytes.length)
    const { fuse } = to.site
    const counts = fuse !== undefined && (!fuse.peer || fuse.peer === peerOf(to).site)
    if (!counts || (fuse.left -= bytes.length) >= 0) return void to.unread.push(bytes)
    if (bytes.length + fuse.left > 0) to.unread.push(bytes.subarray(0, fuse.left))
    to.site.fuse = undefined
    reset()
  }

  const take = (self: Side): Uint8Array => {
    const split = Math.min(a.faults.split ?? Infinity, b.faults.split ?? Infinity)
    if (split === Infinity) {
      const { unread } = self
      self.unread = []
      return unread.length === 1 ? unread[0]! : Bytes.concat(unread)
    }
    const length = Rng.between(medium.rng, 1, Math.floor(split))
    const first = self.unread[0]!
    if (length >= first.length) return self.unread.shift()!
    self.unread[0] = first.subarray(length)
    return first.subarray(0, length)
  }

  const plug = (self: Side, other: Side): Plug => {
    const end: End = { peer: other.site, reset }
    self.site.ends.add(end)

    const letGo = (ending: "end" | "reset"): void => {
      if (self.closed) return
      self.closed = true
      self.site.ends.delete(end)
      self.unread = []
      self.ending = "reset"
      self.writing = "refused"
      self.changed.notify()
      // The peer's bytes would be answered with RST, so they stop. Its own FIN or RST changes nothing now.
      other.queue.clear()
      progress.notify()
      if (ending === "reset") self.queue.clear()
      self.queue.resume()
      self.queue.push(() => {
        other.ending ??= ending
        other.writing = "refused"
      })
    }

    const read = self.changed.until((): Socket["read"] | undefined => {
      if (!severed && !self.closed && awaitsStall()) return undefined
      if (self.unread.length === 0)
        return self.ending && (self.ending === "end" ? Effect.succeed(undefined) : broken)
      const bytes = take(self)
      if (self.tally.isWindowFull()) other.changed.notify()
      self.tally.add("read", bytes.length)
      other.queue.resume()
      progress.notify()
      return Effect.succeed(bytes)
    })

    const room = self.changed.until(() =>
      !other.tally.isWindowFull() ? Effect.void : self.writing === "refused" ? broken : undefined,
    )

    const write = (bytes: Uint8Array): Effect.Effect<void, SocketError> =>
      Effect.suspend(() => {
        if (self.writing !== "open") return broken
        other.tally.add("written", bytes.length)
        // To a peer that has closed they take no share of a line, but still find out if its FIN was lost.
        if (other.closed) self.queue.push(() => {})
        // A copy, as on a real wire: the reader changes cells in place, and the writer may send them again.
        else if (bytes.length > 0) self.queue.push(Bytes.copy(bytes))
        return room
      })

    const finish = Effect.suspend(() => {
      if (self.writing === "refused" && self.ending !== "end") return broken
      if (self.writing !== "open") return Effect.void
      self.writing = "ended"
      return Effect.succeed(self.queue.push(() => void (other.ending ??= "end")))
    })

    const outstanding = Effect.sync(other.tally.unacknowledged)
    const isStuck = (): boolean =>
      other.tally.unacknowledged() > 0 &&
      self.writing !== "refused" &&
      (awaitsStall() || isSilent() || other.tally.isBufferFull())

    // Whoever polls would keep time moving, so there is no answer while nothing can change.
    const unacknowledged = (wait: number): Effect.Effect<number> =>
      wait <= 0
        ? outstanding
        : Effect.zipRight(
            timeline.sleep(wait, "caused"),
            progress.until(() => (isStuck() ? undefined : outstanding)),
          )

    const drained = Effect.ignore(
      Effect.timeout(
        progress.until(() => (self.queue.isEmpty() ? Effect.void : undefined)),
        TCP_GIVES_UP,
      ),
    )

    const abort = (): void => letGo("reset")
    return {
      connection: { read, write, end: finish, abort: Effect.sync(abort), drained, unacknowledged },
      close: () => letGo("end"),
      abort,
    }
  }

  return [plug(sides[0], sides[1]), plug(sides[1], sides[0])]
}
