/** What the kernel holds of each TCP socket. Node cannot ask a socket, but Linux lists them all: see proc_net(5). */
import { readFile } from "node:fs/promises"
import { setTimeout as sleep } from "node:timers/promises"

/** A listing takes the kernel some ms. Listings may take this share of the time, and this many ms in a burst. */
const SHARE = 0.03
const BURST = 150

/** Past that share, the ms between two listings. */
const MAX_WAIT = 200

/** A list longer than this, of some 7,000 sockets, is too costly to go by, and is left alone for a minute. */
const MAX_LENGTH = 1024 * 1024
const REST = 60_000

/** A socket that holds bytes. */
export interface Row {
  readonly inode: string
  readonly port: number
  readonly peerPort: number
  readonly unacknowledged: number
  readonly unread: number
}

const ROW = /^ *\d+: \w+:(\w{4}) \w+:(\w{4}) \w\w (?!0{8}:0{8})(\w{8}):(\w{8})(?: +\S+){4} +(\d+)/gm

const parse = (text: string): ReadonlyArray<Row> =>
  Array.from(text.matchAll(ROW), (row) => {
    const hex = (group: number): number => parseInt(row[group]!, 16)
    return { port: hex(1), peerPort: hex(2), unacknowledged: hex(3), unread: hex(4), inode: row[5]! }
  })

const FOLDER = "/proc/self/net"

interface Deno {
  readonly permissions: { querySync(wanted: { name: "read"; path: string }): { state: string } }
}

/** Without the permission, Deno would stop the program in mid-transfer to ask its user for it. */
const mayRead = (): boolean => {
  const { Deno } = globalThis as { Deno?: Deno }
  return !Deno || Deno.permissions.querySync({ name: "read", path: FOLDER }).state === "granted"
}

/** When the time spent on listings so far will have been earned. */
let earnedAt = 0
let restUntil = 0
const planned = new Map<string, Promise<ReadonlyArray<Row> | undefined>>()

/** A listing that begins after this call, if the system gives one. All who wait for it share it. */
export const list = (name: "tcp" | "tcp6"): Promise<ReadonlyArray<Row> | undefined> => {
  if (process.platform !== "linux" || !mayRead() || performance.now() < restUntil)
    return Promise.resolve(undefined)
  const read = async (): Promise<ReadonlyArray<Row> | undefined> => {
    await sleep(Math.max(0, Math.min(MAX_WAIT, earnedAt - BURST / SHARE - performance.now())))
    planned.delete(name)
    const began = performance.now()
    const text = await readFile(`${FOLDER}/${name}`, "latin1").catch(() => undefined)
    earnedAt = Math.max(earnedAt, began) + (performance.now() - began) / SHARE
    earnedAt = Math.min(earnedAt, began + (2 * BURST) / SHARE)
    if (text === undefined) return undefined
    return text.length > MAX_LENGTH ? void (restUntil = began + REST) : parse(text)
  }
  return planned.get(name) ?? planned.set(name, read()).get(name)!
}
