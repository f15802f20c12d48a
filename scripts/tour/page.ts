/** The tour, with each block that is marked `trace=NAME` filled from a run. */
import { excerpts } from "./excerpts.ts"
import { record } from "./record.ts"

export const PAGE = "docs/tour.md"

export const fill = async (text: string, seed = 1): Promise<string> => {
  const blocks = excerpts(await record(seed))
  return text.replace(/^```text trace=(.*)\n[^]*?^```$/gm, (_, name: string) => {
    if (!blocks[name]?.length) throw new Error(`The run has nothing for the block "${name}".`)
    return ["```text trace=" + name, ...blocks[name], "```"].join("\n")
  })
}
