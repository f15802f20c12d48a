/** What the onion tests and the long run share. It does not need vitest. */
import * as Layer from "effect/Layer"
import { execFile } from "node:child_process"
import { createHash } from "node:crypto"
import { mkdirSync, mkdtempSync, writeFileSync } from "node:fs"
import { createServer } from "node:http"
import { join } from "node:path"
import { promisify } from "node:util"
import { fromSession } from "../../src/promise/PromiseClient.ts"
import * as Session from "../../src/promise/Session.ts"
import { layerOn } from "../../src/runtime/node/NodeClient.ts"
import type { TestNetwork } from "../interop/network/description.ts"
import { pattern } from "../interop/network/pattern.ts"
import { loopbackServices } from "./loopback.ts"

export const folderIn = (network: TestNetwork) => mkdtempSync(join(network.directory, "onion-"))

/** A new client of ours, with nothing cached, on loopback alone. */
export const ourClient = async (network: TestNetwork, config = {}) => {
  const layer = layerOn({ network: network.torrc, dataDir: folderIn(network), prebuild: false, ...config })
  return fromSession(await Session.start(Layer.provide(layer, loopbackServices)))
}

/** Like the origin: GET /bytes/N gives the pattern, and POST the hash of its body. */
export const site = () =>
  createServer(async (request, response) => {
    if (request.method === "GET") return response.end(pattern(Number(request.url!.split("/").at(-1))))
    const hash = createHash("sha256")
    for await (const chunk of request) hash.update(chunk)
    return response.end(`${hash.digest("hex")}\n`)
  })

/** Through a C tor. Only the PATH is passed on, so that no proxy variable steers it. */
export const curl = async (socksPort: number, ...args: Array<string>) => {
  const options = { env: { PATH: process.env["PATH"] }, encoding: "buffer", maxBuffer: 1 << 26 } as const
  const proxy = ["--socks5-hostname", `127.0.0.1:${socksPort}`]
  return (await promisify(execFile)("curl", ["-fsS", "--max-time", "150", ...proxy, ...args], options)).stdout
}

/** The torrc line that gives a C tor a client key. */
export const authorizing = (network: TestNetwork, address: string, privateKey: string) => {
  const folder = join(folderIn(network), "keys")
  mkdirSync(folder, { mode: 0o700 })
  writeFileSync(
    join(folder, "ours.auth_private"),
    `${address.slice(0, 56)}:descriptor:x25519:${privateKey}\n`,
  )
  return `ClientOnionAuthDir ${folder}`
}
