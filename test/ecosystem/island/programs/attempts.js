// What the island's programs share: where its site is, and a way to try things and tell who saw them.
import { once } from "node:events"
import { connect } from "node:net"
import { setTimeout } from "node:timers/promises"

export const port = 24443
export const host = "origin.test"
export const [http, https, ws, wss] = ["http", "https", "ws", "wss"].map((it) => `${it}://${host}:${port}/`)
export const redirect = (from, to) => `${from}redirect?to=${to}`
export const decoySocket = `${process.env.ISLAND}/decoy.sock`

const watch = connect(`${process.env.ISLAND}/watch.sock`)
const sightings = new Set()
const look = async () => {
  watch.write("?")
  for (const it of JSON.parse(await once(watch, "data"))) sightings.add(it)
}

/** All that the island has seen since the last call. */
const seen = async () => {
  await look()
  const all = [...sightings].sort()
  sightings.clear()
  return all
}
await seen()

/** Waits for a leak that nothing else tells of. */
export const until = async (sighting) => {
  while (!sightings.has(sighting)) await setTimeout(50).then(look)
  return "seen"
}

/** The code of the deepest cause that has one. */
const codeOf = (error) => error && (codeOf(error.cause ?? error.error) ?? error.code)

/** Tries each in turn, prints a `Report`, and ends the process. */
export const report = async (attempts) => {
  const results = {}
  for (const [name, attempt] of Object.entries(attempts)) {
    // For whoever has to find out which one hangs.
    console.error(name)
    const outcome = await (async () => attempt())().catch(
      (error) => codeOf(error) ?? error.message ?? "failed",
    )
    results[name] = { outcome, seen: await seen() }
  }
  process.stdout.write(JSON.stringify(results), () => process.exit())
}

/** The first message of a WebSocket of any library. */
export const firstMessage = (socket) =>
  new Promise((resolve, reject) => {
    socket.onmessage = ({ data }) => resolve(data)
    socket.onerror = reject
  })
