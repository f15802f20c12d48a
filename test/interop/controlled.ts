/** Tors for the controller's tests: each has no network, or only the private one. */
import { devNull } from "node:os"
import { onTestFinished } from "vitest"
import { launchTor, type LaunchOptions } from "../../src/entry/promise.ts"
import type { TestNetwork } from "./network/index.ts"
import * as Torrc from "./network/torrc.ts"

type Config = Record<string, any>

export const OFFLINE = { DisableNetwork: 1, GeoIPFile: devNull, GeoIPv6File: devNull }

/** The options that join the private network, and then these. */
export const onNetwork = (network: TestNetwork, config: Config = {}) => {
  const joined: Config = {}
  for (const line of [...Torrc.joining(network.definition.authorities), ...Torrc.everyNode(devNull, false)]) {
    const [name, ...value] = line.split(" ")
    ;(joined[name!] ??= []).push(value.join(" "))
  }
  return { ...joined, ...config }
}

/** Closes something when the test ends. */
export const forThisTest = async <A extends { close(): Promise<void> }>(opening: Promise<A>) => {
  const opened = await opening
  onTestFinished(() => opened.close())
  return opened
}

export const offlineTor = (config: Config = {}, options: LaunchOptions = {}) =>
  forThisTest(launchTor({ config: { ...OFFLINE, ...config }, untilProgress: 0, ...options }))

/** The first item that passes a test. */
export const firstOf = async <A>(items: AsyncIterable<A>, test: (item: A) => unknown = () => true) => {
  for await (const item of items) if (test(item)) return item
  throw new Error("It ended first.")
}

export const isRunning = (pid: number) => {
  try {
    return process.kill(pid, 0)
  } catch {
    return false
  }
}
