/** A TCP connection in memory: bytes in order, a delay, a window, and the faults of both machines. */
import * as Effect from "effect/Effect"
import * as Rng from "../../protocol/Rng.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { Connection } from "../Connection.ts"
import { SocketError } from "../errors.ts"
import * as Signal from "../Signal.ts"
import { type End, type Site, TCP_GIVES_UP } from "./Site.ts"
import type { Timeline } from "./Timeline.ts"

/** Bytes on their way or unread, at which `write` waits. */
const WINDOW = 1024 * 1024

/** What arrives at once on a line of limited bandwidth: a TLS record. */
const SEGMENT = 16 * 1024

/** What all wires share. */
export interface Medium {
  readonly timeline: Timeline
  /** One way, in ms. */
  readonly latency: number
  readonly rng: Rng.Rng
}

/** One end of a wire. */
export interface Plug {
  readonly connection: Connection<SocketError>
  /** Lets go of it. The peer reads what was sent, and then the end. */
  readonly close: () => void
  /** Lets go of it, so that the peer sees a failure. */
  readonly abort: () => void
}

/** The one-way delay between two machines. */
export const delay = ({ latency }: Medium, a: Site, b: Site): number =>
  a === b ? 0 : latency + (a.faults.latency ?? 0) + (b.faults.latency ?? 0)

interface Side {
  readonly site: Site
  readonly changed: Signal.Signal
  unread: Array<Uint8Array>
  /** Bytes sent to this side and not yet read. */
  owed: number
  /** When the last thing sent to this side arrives. Nothing overtakes it. */
  lastArrival: number
  /** What follows the unread bytes. */
  ending: "end" | "reset" | undefined
  writing: "open" | "ended" | "refused"
  closed: boolean
}

const side = (site: Site): Side => ({
  site,
  changed: Signal.make(),
  unread: [],
  owed: 0,
  lastArrival: 0,
  ending: undefined,
  writing: "open",
  closed: false,
})

const broken: Effect.Effect<never, SocketError> = Effect.suspend(() =>
  Effect.fail(new SocketError({ reason: "reset", message: "The connection was reset." })),
)

/** When a line has carried `length` more bytes that reach it at `from`. */
const occupy = (site: Site, way: "up" | "down", from: number, length: number): number => {
  const { bandwidth } = site.faults
  if (bandwidth === undefined) return from
  return (site.busyUntil[way] = Math.max(from, site.busyUntil[way]) + (length * 1000) / bandwidth)
}

/** Joins two machines. */
export const connect = (medium: Medium, a: Site, b: Site): readonly [Plug, Plug] => {
  const { timeline } = medium
  const sides = [side(a), side(b)] as const
  let severed = false
  let lostSomething = false

  const wake = (): void => sides.forEach(({ changed }) => changed.notify())
  const isSilent = (): boolean => a !== b && (a.silent || b.silent)
  const breakOff = (at: Side): void => {
    at.ending ??= "reset"
    at.writing = "refused"
  }
  const reset = (): void => {
    severed = true
    sides.forEach(breakOff)
    wake()
  }

  const send = (from: Side, to: Side, length: number, arrive: () => void): void => {
    const left = occupy(from.site, "up", timeline.now(), length)
    const reached = occupy(to.site, "down", left + delay(medium, a, b), length)
    to.lastArrival = Math.max(to.lastArrival, reached)
    timeline.at(to.lastArrival, "caused", () => {
      if (severed) return
      if (isSilent()) {
        // A machine resets its connections when it is back, but not one that it has let go of.
        if (from.closed) timeline.at(timeline.now() + TCP_GIVES_UP, "background", reset)
        return void (lostSomething = true)
      }
      if (lostSomething) return reset()
      if (!to.closed) arrive()
      to.changed.notify()
    })
  }

  const receive = (from: Side, to: Side, bytes: Uint8Array): void => {
    const { fuse } = to.site
    const counts = fuse !== undefined && (!fuse.peer || fuse.peer === from.site)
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
    const end: End = { peer: other.site, wake, reset }
    self.site.ends.add(end)

    const letGo = (ending: "end" | "reset"): void => {
      if (self.closed) return
      self.closed = true
      self.site.ends.delete(end)
      self.unread = []
      self.ending = "reset"
      self.writing = "refused"
      self.changed.notify()
      send(self, other, 0, () => {
        other.ending ??= ending
        other.writing = "refused"
      })
    }

    const read = self.changed.until((): Connection<SocketError>["read"] | undefined => {
      if ((a.faults.stalled || b.faults.stalled) && !severed && !self.closed) return undefined
      if (self.unread.length === 0)
        return self.ending && (self.ending === "end" ? Effect.succeed(undefined) : broken)
      const bytes = take(self)
      if (self.owed >= WINDOW) other.changed.notify()
      self.owed -= bytes.length
      return Effect.succeed(bytes)
    })

    const room = self.changed.until(() =>
      other.owed < WINDOW ? Effect.void : self.writing === "refused" ? broken : undefined,
    )

    const write = (bytes: Uint8Array): Effect.Effect<void, SocketError> =>
      Effect.suspend(() => {
        if (self.writing !== "open") return broken
        const size = (a.faults.bandwidth ?? b.faults.bandwidth) === undefined ? bytes.length : SEGMENT
        // A copy, as on a real wire: the reader changes cells in place, and the writer may send them again.
        for (let at = 0; at < bytes.length; at += size) {
          const segment = Bytes.copy(bytes.subarray(at, at + size))
          send(self, other, segment.length, () => receive(self, other, segment))
        }
        other.owed += bytes.length
        return room
      })

    const finish = Effect.suspend(() => {
      if (self.writing === "refused" && self.ending !== "end") return broken
      if (self.writing !== "open") return Effect.void
      self.writing = "ended"
      return Effect.succeed(send(self, other, 0, () => void (other.ending ??= "end")))
    })

    const abort = (): void => letGo("reset")
    return {
      connection: { read, write, end: finish, abort: Effect.sync(abort) },
      close: () => letGo("end"),
      abort,
    }
  }

  return [plug(sides[0], sides[1]), plug(sides[1], sides[0])]
}
