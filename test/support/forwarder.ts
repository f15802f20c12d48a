/** A TCP forwarder on loopback that makes real sockets behave like a distant, slow or paused line. */
import * as Effect from "effect/Effect"
import { EventEmitter, once } from "node:events"
import { type AddressInfo, connect, createServer, type Socket } from "node:net"
import { Transform } from "node:stream"
import { setTimeout as sleep } from "node:timers/promises"

/** A limited line carries this many ms of one connection's bytes, and then it is the next one's turn. */
const TURN_MS = 20
/** How many reads may be on their way, before the sender has to wait. */
const IN_FLIGHT = 256

export interface Conditions {
  /** One way, in ms. */
  readonly delay?: number | undefined
  /** In bytes a second each way, shared by all connections. */
  readonly rate?: number | undefined
  /** Nothing passes, and nothing is lost. */
  readonly paused?: boolean | undefined
}

/** Bytes on their way, or the end of them. */
interface Packet {
  readonly due: number
  readonly bytes?: Buffer
}

/** Timers can fire a little early. */
const until = async (time: number) => {
  while (performance.now() < time) await sleep(Math.ceil(time - performance.now()))
}

/** A line. All ports that it forwards share its conditions, and its rate. */
export const slowLine = (initial: Conditions = {}) => {
  let conditions = initial
  const changes = new EventEmitter().setMaxListeners(0)
  const freeAt = { up: 0, down: 0 }

  const unpaused = async () => {
    while (conditions.paused) await once(changes, "change")
  }
  const arrival = () => performance.now() + (conditions.delay ?? 0)

  const throttle = (way: "up" | "down") => {
    const send = async (stream: Transform, chunk: Buffer) => {
      for (let rest = chunk; rest.length > 0 && !stream.destroyed;) {
        await unpaused()
        const { rate } = conditions
        const bytes = rate ? rest.subarray(0, Math.ceil((rate * TURN_MS) / 1000)) : rest
        rest = rest.subarray(bytes.length)
        if (rate) {
          freeAt[way] = Math.max(freeAt[way], performance.now()) + (bytes.length * 1000) / rate
          await until(freeAt[way])
        }
        stream.push({ due: arrival(), bytes } satisfies Packet)
      }
    }
    return new Transform({
      readableObjectMode: true,
      transform(chunk, _, done) {
        send(this, chunk).then(() => done(), done)
      },
      flush: (done) => done(null, { due: arrival() } satisfies Packet),
    })
  }

  const postpone = () =>
    new Transform({
      writableObjectMode: true,
      writableHighWaterMark: IN_FLIGHT,
      transform: ({ bytes, due }: Packet, _, done) =>
        void until(due)
          .then(unpaused)
          .then(() => done(null, bytes), done),
    })

  const carry = (from: Socket, to: Socket, way: "up" | "down") => {
    const [first, second] = [throttle(way), postpone()]
    from.pipe(first).pipe(second).pipe(to)
    from.on("error", () => (to.pending ? to.destroy() : to.resetAndDestroy()))
    to.on("close", () => first.destroy())
  }

  /** Listens until the Scope closes, and gives the port. By default that is any free one. */
  const forward = (target: number, { host = "127.0.0.1" as "127.0.0.1" | "::1", port = 0 } = {}) =>
    Effect.gen(function* () {
      const options = { allowHalfOpen: true, noDelay: true }
      const sockets = new Set<Socket>()
      const server = createServer(options, (near) => {
        const far = connect({ ...options, host, port: target })
        for (const socket of [near, far]) sockets.add(socket.on("close", () => sockets.delete(socket)))
        carry(near, far, "up")
        carry(far, near, "down")
      })
      yield* Effect.addFinalizer(() =>
        Effect.sync(() => {
          server.close()
          for (const socket of sockets) socket.destroy()
        }),
      )
      yield* Effect.promise(() => once(server.listen({ host, port }), "listening"))
      return (server.address() as AddressInfo).port
    })

  /** Changes the conditions that are named. */
  const set = (next: Conditions) => {
    conditions = { ...conditions, ...next }
    changes.emit("change")
  }

  return { forward, set }
}
