/** Every subcommand, in the order of the help page. */
import type { Subcommand } from "../Cli.ts"

interface Listing {
  readonly summary: string
  readonly load: () => Promise<Subcommand>
}

const listing = <Name extends string>(
  name: Name,
  summary: string,
  load: () => Promise<Record<NoInfer<Name>, Subcommand>>,
): [string, Listing] => [name, { summary, load: async () => (await load())[name] }]

/** By name. Each module exports its command under that name. */
export const commands: ReadonlyMap<string, Listing> = new Map([
  listing("demo", "Show a small Tor network at work, with no internet", () => import("./demo.ts")),
  listing("fetch", "Fetch a URL through Tor and print the body", () => import("./fetch.ts")),
  listing("resolve", "Resolve a name, or an address, at an exit", () => import("./resolve.ts")),
  listing("proxy", "Run a SOCKS and HTTP proxy", () => import("./proxy.ts")),
  listing("onion", "Host an onion service", () => import("./onion.ts")),
  listing("relay", "Run a relay in a private network", () => import("./relay.ts")),
  listing("doc", "Read, check and compare directory documents", () => import("./doc.ts")),
  listing("control", "Sends a command to a running C tor", () => import("./control.ts")),
])
