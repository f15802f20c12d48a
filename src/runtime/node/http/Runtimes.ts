/** An Agent or a Dispatcher is only an option to someone else's request. Where it would be ignored, it is refused. */
import * as http from "node:http"
import * as https from "node:https"
import { InputError } from "../../errors.ts"

/** Others give a Node version too. Node alone has undici behind its `fetch`; a page in Electron has Chromium. */
const isNode = (): boolean =>
  process.versions["undici"] !== undefined &&
  !("Bun" in globalThis || "Deno" in globalThis) &&
  (process as { type?: string }).type !== "renderer"

/** A request that is never sent must ask its Agent for a socket at once. */
const asksItsAgent = (module: typeof http | typeof https): boolean => {
  let asked = false
  const agent = Object.assign(new module.Agent(), { createConnection: () => void (asked = true) })
  module
    .request({ host: "127.0.0.1", port: 1, agent })
    .on("error", () => {})
    .destroy()
  return asked
}

const refusal = (why: string): InputError =>
  new InputError({ message: `${why} and would connect directly: use the client's own fetch, or its proxy.` })

/** Why no Agent may be made here, if that is so. */
export const agentsRefused = (): InputError | undefined => {
  if ("Bun" in globalThis) return refusal("Bun replaces node-fetch with one that ignores an Agent")
  if (isNode() || (asksItsAgent(http) && asksItsAgent(https))) return undefined
  return refusal("This runtime's node:http ignores an Agent")
}

/** Why no Dispatcher may be made here, if that is so. */
export const dispatcherRefused = (): InputError | undefined =>
  isNode() ? undefined : refusal("Outside Node, fetch ignores a Dispatcher")
