/**
 * What the kernel holds of a socket's writes. Node has no call for it, but Linux lists it for every
 * connection under /proc. Elsewhere it is taken to be nothing, and a link then fills the kernel's buffer.
 */
import * as Effect from "effect/Effect"
import { readFile, readlink } from "node:fs/promises"
import type * as net from "node:net"
import { setTimeout as sleep } from "node:timers/promises"

/** Listing takes the kernel some ms. It may take this share of the time, and this many ms in a burst. */
const SHARE = 0.03
const BURST = 150

/** A machine with very many connections takes longer than this to list them, and is left alone for a while. */
const TOO_SLOW = 200

/** Unacknowledged bytes, by the socket's inode. */
type Table = ReadonlyMap<string, number>

/** Reads the text of /proc/net/tcp or tcp6 (proc_net_tcp in Linux's documentation). */
export const parse = (text: string): Table => {
  const table = new Map<string, number>()
  for (const line of text.split("\n")) {
    const { 4: queues = "", 9: inode = "" } = line.trim().split(/ +/)
    const bytes = parseInt(queues, 16)
    if (bytes > 0) table.set(inode, bytes)
  }
  return table
}

/** When the time spent on listing so far will have been earned. */
let earnedAt = 0
let restUntil = 0
const planned = new Map<string, Promise<Table>>()

/** A list that is begun after this call. All who wait for one share it. */
const list = (path: string): Promise<Table> => {
  const read = async (): Promise<Table> => {
    await sleep(Math.max(0, Math.min(TOO_SLOW, earnedAt - BURST / SHARE - performance.now())))
    planned.delete(path)
    const began = performance.now()
    const table = parse(await readFile(path, "latin1").catch(() => ""))
    const took = performance.now() - began
    earnedAt = Math.min(Math.max(earnedAt, began) + took / SHARE, began + 2 * (BURST / SHARE))
    if (took > TOO_SLOW) restUntil = began + took / SHARE
    return table
  }
  return planned.get(path) ?? planned.set(path, read()).get(path)!
}

const inodeOf = async (socket: net.Socket): Promise<string | undefined> => {
  const fd = (socket as { _handle?: { fd?: number } | null })._handle?.fd
  if (process.platform !== "linux" || fd === undefined) return undefined
  return /^socket:\[(\d+)\]$/.exec(await readlink(`/proc/self/fd/${fd}`).catch(() => ""))?.[1]
}

/** A socket's `unacknowledged`. */
export const unacknowledged = (socket: net.Socket): ((wait: number) => Effect.Effect<number>) => {
  const path = `/proc/self/net/${socket.remoteFamily === "IPv6" ? "tcp6" : "tcp"}`
  let known: Promise<string | undefined> | undefined
  const sample = Effect.promise(async () => {
    const inode = await (known ??= inodeOf(socket))
    const table = inode && performance.now() >= restUntil ? await list(path) : undefined
    return ((table && table.get(inode!)) || 0) + socket.writableLength
  })
  return (wait) => Effect.zipRight(Effect.sleep(wait), sample)
}
