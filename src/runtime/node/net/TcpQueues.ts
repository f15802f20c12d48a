/** How much of what was written to a TCP socket its peer has yet to take. */
import * as Effect from "effect/Effect"
import { readlink } from "node:fs/promises"
import type * as net from "node:net"
import * as TcpTable from "./TcpTable.ts"

const POLL_INTERVAL = 500

/** What a peer is given where the system does not tell. */
const BLIND_WAIT = 10_000

/** How long a peer may take nothing before it is given up. */
const MAX_IDLE = 300_000

/** Tells a socket's row: by its inode, or by its ports where the runtime hides the descriptor, as Deno does. */
const matcherOf = async (socket: net.Socket): Promise<((row: TcpTable.Row) => boolean) | undefined> => {
  const { localPort, remotePort } = socket
  const fd = (socket as { _handle?: { fd?: number } | null })._handle?.fd
  if (fd === undefined)
    return remotePort ? ({ peerPort, port }) => port === localPort && peerPort === remotePort : undefined
  const inode = /^socket:\[(\d+)\]$/.exec(await readlink(`/proc/self/fd/${fd}`).catch(() => ""))?.[1]
  return inode ? (row) => row.inode === inode : undefined
}

/** A socket's `unacknowledged`. Where the system does not tell, the kernel is taken to hold nothing. */
export const unacknowledged = (socket: net.Socket): ((wait: number) => Effect.Effect<number>) => {
  let known: ReturnType<typeof matcherOf> | undefined
  const sample = Effect.promise(async () => {
    const isOurs = await (known ??= matcherOf(socket))
    const row = isOurs && (await TcpTable.list(socket.remoteFamily === "IPv6" ? "tcp6" : "tcp"))?.find(isOurs)
    return socket.writableLength + (row?.unacknowledged ?? 0)
  })
  return (wait) => Effect.zipRight(Effect.sleep(wait), sample)
}

/** The bytes that the kernel holds on their way to the peer, at either end, if it tells. */
const onTheirWay = async ({ localPort, remotePort }: net.Socket): Promise<number | undefined> => {
  const [four, six] = await Promise.all([TcpTable.list("tcp"), TcpTable.list("tcp6")])
  const held = ({ peerPort, port, unacknowledged, unread }: TcpTable.Row): number =>
    port === localPort && peerPort === remotePort
      ? unacknowledged
      : port === remotePort && peerPort === localPort
        ? unread
        : 0
  return four && [...four, ...(six ?? [])].reduce((sum, row) => sum + held(row), 0)
}

/** Waits until a peer on this machine has read all that was written, or one elsewhere has acknowledged it. */
export const drained = (socket: net.Socket): Effect.Effect<void> =>
  Effect.gen(function* () {
    if (socket.remotePort === undefined) return
    for (let before = -1, idle = 0; !socket.destroyed; idle += POLL_INTERVAL) {
      yield* Effect.sleep(POLL_INTERVAL)
      const held = yield* Effect.promise(() => onTheirWay(socket))
      const left = socket.writableLength + (held ?? 0)
      if (left !== before) [before, idle] = [left, 0]
      // One more interval lets the peer's program act on what its library has read.
      if (idle >= (left > 0 ? MAX_IDLE : held === undefined ? BLIND_WAIT : POLL_INTERVAL)) return
    }
  })
