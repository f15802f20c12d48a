/** Whether the peer of a TCP socket has taken what was written. Node cannot ask the socket, but Linux has a table. */
import * as Effect from "effect/Effect"
import { readFile } from "node:fs/promises"
import type * as net from "node:net"

const POLL_INTERVAL = 500

/** What a peer is given where the system does not tell. */
const BLIND_WAIT = 10_000

/** How long a peer may take nothing before it is given up. */
const MAX_IDLE = 300_000

/** Of each socket: its port, its peer's, and the bytes that are unacknowledged and unread. See proc_net(5). */
const ROW = /^ *\d+: \w+:(\w{4}) \w+:(\w{4}) \w\w (\w{8}):(\w{8})/gm

/** For each pair of ports, the bytes on their way from the first to the second. */
type Table = ReadonlyMap<string, number>

const readTable = async (): Promise<Table | undefined> => {
  const files = ["tcp", "tcp6"].map((name) => readFile(`/proc/net/${name}`, "latin1").catch(() => ""))
  const table = new Map<string, number>()
  const add = (way: string, bytes = 0): unknown => table.set(way, (table.get(way) ?? 0) + bytes)
  for (const row of (await Promise.all(files)).join("").matchAll(ROW)) {
    const [port, peerPort, unacknowledged, unread] = row.slice(1).map((hex) => parseInt(hex, 16))
    add(`${port} ${peerPort}`, unacknowledged)
    add(`${peerPort} ${port}`, unread)
  }
  return table.size > 0 ? table : undefined
}

let upcoming: Promise<Table | undefined> | undefined

/** The next reading. All who wait share it, since it lists every socket of the machine. */
const nextTable = (): Promise<Table | undefined> =>
  (upcoming ??= new Promise((resolve) => setTimeout(resolve, POLL_INTERVAL).unref()).then(() => {
    upcoming = undefined
    return readTable()
  }))

/** Waits until a peer on this machine has read all that was written, or one elsewhere has acknowledged it. */
export const drained = (socket: net.Socket): Effect.Effect<void> =>
  Effect.gen(function* () {
    if (socket.remotePort === undefined) return
    const way = `${socket.localPort} ${socket.remotePort}`
    for (let before = -1, idle = 0; !socket.destroyed; idle += POLL_INTERVAL) {
      const table = yield* Effect.promise(nextTable)
      const left = socket.writableLength + (table?.get(way) ?? 0)
      if (left !== before) [before, idle] = [left, 0]
      // One more interval lets the peer's program act on what its library has read.
      if (idle >= (left > 0 ? MAX_IDLE : table ? POLL_INTERVAL : BLIND_WAIT)) return
    }
  })
