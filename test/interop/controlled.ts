/** Tors for the controller's tests: each has no network, or only the private one. */
import { randomUUID } from "node:crypto"
import { devNull } from "node:os"
import { afterAll, expect, onTestFinished, vi } from "vitest"
import {
  launchTor,
  type LaunchOptions,
  type TorController,
  type TorControllerClient,
} from "../../src/entry/promise.ts"
import type { TestNetwork } from "./network/index.ts"
import * as Torrc from "./network/torrc.ts"

type Config = Record<string, any>

export const HELLO = "hello from the origin\n"
export const PATIENCE = { timeout: 90_000, interval: 100 }

const OFFLINE = { DisableNetwork: 1, GeoIPFile: devNull, GeoIPv6File: devNull }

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

/** A tor on the network for a whole suite, with its events recorded from before it has bootstrapped. */
export const recordedTor = (network: TestNetwork) => {
  let tor: TorController | undefined
  let client: TorControllerClient
  afterAll(() => tor?.close())

  const events: Array<any> = []
  const record = async (controller: TorController) => {
    const names = (await controller.getInfo("events/names")).split(" ")
    const all = await controller.subscribe(...names.filter((name) => name !== "DEBUG" && name !== "INFO"))
    // An event that we cannot read shows as an unhandled rejection.
    void (async () => {
      for await (const event of all) events.push(event)
    })()
  }
  const started = async () => {
    const config = onNetwork(network, {
      DisableNetwork: 1,
      SocksPort: "auto ExtendedErrors",
      FetchUselessDescriptors: 1,
    })
    tor = await launchTor({ config, untilProgress: 0 })
    await record(tor)
    await tor.setConf({ DisableNetwork: 0 })
    await tor.waitUntilBootstrapped()
    return { tor, client: (client = await tor.client()) }
  }
  /** Waits until an event like this one has been recorded. */
  const seen = (like: { _tag: string; [field: string]: unknown }) =>
    vi.waitFor(
      () =>
        expect(events.filter(({ _tag }) => _tag === like._tag)).toContainEqual(expect.objectContaining(like)),
      PATIENCE,
    )
  const get = async (url: string, isolation: string = randomUUID()) =>
    (await client.fetch(url, { isolation })).text()
  return { started, record, events, seen, get }
}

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
