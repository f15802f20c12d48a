// `npm run tour`: rewrites the traces in the tour.
import { readFileSync, writeFileSync } from "node:fs"
import { fill, PAGE } from "./page.ts"

writeFileSync(PAGE, await fill(readFileSync(PAGE, "utf8")))
