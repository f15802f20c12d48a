/** A link's writer. It keeps little in the socket, and what has to wait leaves in the order of the `CircuitMux`. */
import * as Effect from "effect/Effect"
import { CircuitMux, lengthOf, type Queue, queue } from "../../protocol/link/CircuitMux.ts"
import * as Kist from "../../protocol/link/Kist.ts"
import type { SocketError } from "../errors.ts"
import { ByteQueue } from "../io/ByteQueue.ts"
import * as Signal from "../io/Signal.ts"
import type { Socket } from "../services/Network.ts"
import type { World } from "../services/World.ts"

/** A circuit's streams stop making cells when this many wait, and go on when this few do. */
const HIGH_WATER = 16
const LOW_WATER = 4

/** One circuit's cells that wait. */
export interface CircuitQueue extends Queue<Uint8Array> {
  readonly onDrain: (() => void) | undefined
}

/** `onDrain` is called when the circuit is no longer blocked. */
export const circuitQueue = (onDrain: CircuitQueue["onDrain"]): CircuitQueue => ({ ...queue(), onDrain })

/** Whether a circuit has enough cells waiting. A message made later can then still go before more DATA. */
export const isBlocked = (circuit: CircuitQueue): boolean => lengthOf(circuit) >= HIGH_WATER

export interface Scheduler {
  /** Copies the cell. */
  readonly send: (cell: Uint8Array, circuit: CircuitQueue | undefined, isControl: boolean) => void
  /** Drops a circuit's cells. */
  readonly clear: (circuit: CircuitQueue) => void
  /** The cells that wait for room in the socket. */
  readonly length: () => number
  /** About how long a cell waits in the socket, in ms. */
  readonly delay: () => number
  /** Writes until the socket fails. */
  readonly run: Effect.Effect<void, SocketError>
  /** Takes all that has yet to be written, for a link that closes. */
  readonly rest: () => Uint8Array
}

export interface Options {
  /** The link's round-trip time, in ms. */
  readonly roundTrip: number
  readonly halflife: () => number
  readonly onWrite: (length: number) => void
}

export const make = (world: World, socket: Socket, { halflife, onWrite, roundTrip }: Options): Scheduler => {
  const mux = new CircuitMux<Uint8Array, CircuitQueue>()
  /** The next write. */
  const outbox = new ByteQueue()
  const sendable = Signal.make()
  let kist = Kist.start(roundTrip, world.monotonic())
  let room = Kist.room(kist, kist.at)

  const fill = (): void => {
    for (let next; outbox.length < room && (next = mux.shift());) {
      const [cell, circuit] = next
      outbox.push(cell)
      if (circuit && lengthOf(circuit) === LOW_WATER) circuit.onDrain?.()
    }
  }

  const sample = (wait: number): Effect.Effect<void> =>
    Effect.map(socket.unacknowledged?.(wait) ?? Effect.succeed(0), (bytes) => {
      kist = Kist.sampled(kist, bytes, world.monotonic())
    })

  const turn = sendable.until((): Effect.Effect<void, SocketError> | undefined => {
    if (outbox.length === 0 && mux.length === 0) return undefined
    const now = world.monotonic()
    mux.advance(now, halflife())
    room = Kist.room(kist, now)
    fill()
    const bytes = outbox.shiftAll()
    kist = Kist.wrote(kist, bytes.length, now)
    room -= bytes.length
    if (bytes.length > 0) onWrite(bytes.length)
    const write = bytes.length > 0 ? socket.write(bytes) : Effect.void
    return mux.length === 0 ? write : Effect.flatMap(write, () => sample(Kist.wait(kist, world.monotonic())))
  })
  const run: Scheduler["run"] = Effect.flatMap(turn, () => run)

  return {
    send: (cell, circuit, isControl) => {
      // While there is room for all, the order does not matter.
      if (mux.length === 0 && outbox.length < room) {
        outbox.push(cell)
        if (circuit) mux.count(circuit)
      } else mux.push(cell.slice(), circuit, isControl)
      sendable.notify()
    },
    clear: (circuit) => mux.clear(circuit),
    length: () => mux.length,
    delay: () => Kist.delay(kist, world.monotonic()),
    run,
    rest: () => {
      for (let next; (next = mux.shift());) outbox.push(next[0])
      return outbox.shiftAll()
    },
  }
}
