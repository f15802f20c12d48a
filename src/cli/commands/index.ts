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
  // listing("name", "What it does", () => import("./name.ts")),
])
