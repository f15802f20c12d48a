/** A network's folder tells other processes that it is ready, or why it never will be. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { renameSync } from "node:fs"
import { join } from "node:path"
import type { TestNetwork } from "./description.ts"
import { eventually, read, write } from "./system.ts"

/** For a launcher that has gone. One that is there gives up by its own limit on each step. */
const START_TIMEOUT_MS = 900_000

/** A reader sees all of the file or none of it. */
const publish = (file: string, text: string) => renameSync(write(`${file}.new`, text), file)

export const noteReady = (network: TestNetwork) =>
  publish(join(network.directory, "network.json"), `${JSON.stringify(network, undefined, 2)}\n`)

export const noteFailure = (folder: string, cause: Cause.Cause<unknown>) =>
  publish(join(folder, "failure.txt"), Cause.pretty(cause))

/** The description of a network that is already running. */
export const openNetwork = (folder: string): TestNetwork => {
  const text = read(folder, "network.json")
  if (!text) throw new Error(`No network is ready in ${folder}: start one with test/interop/network/main.ts.`)
  const network: TestNetwork = JSON.parse(text)
  try {
    process.kill(network.client.pid, 0)
  } catch {
    throw new Error(`The network in ${folder} has stopped: start one in an empty folder.`)
  }
  return network
}

/** The description of a network that may still be forming. */
export const awaitNetwork = async (folder: string) => {
  const outcome = Effect.sync(() => read(folder, "network.json") || read(folder, "failure.txt"))
  await Effect.runPromise(eventually(`the network in ${folder}`, outcome, START_TIMEOUT_MS))
  const failure = read(folder, "failure.txt")
  if (failure) throw new Error(`The private network did not start: ${failure}`)
  return openNetwork(folder)
}
