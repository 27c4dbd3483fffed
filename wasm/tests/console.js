// Drives the console's page.
import { join } from 'node:path'
import { parseEther } from 'ethers'
import { eventually, root, start } from './market.js'

export async function serve(market) {
  const output = await start(
    process.execPath,
    [join(root, 'wasm/console/serve.js')],
    { ...market.env, PORT: '0' },
    /http\S+\n/,
  )
  return output.match(/http\S+/)[0]
}

export const press = (page, name) => page.getByRole('button', { name, exact: true }).click()
export const funds = (page) => page.locator('[data-funds] .number').allInnerTexts()
export const shows = (page, amounts) => eventually(async () => String(await funds(page)) === String(amounts))
export const alert = (page, text) => page.getByRole('alert').filter({ hasText: text }).waitFor()

export async function open(profile, url) {
  const page = await profile.newPage()
  await page.goto(url)
  return page
}

export async function move(page, amount, button) {
  await page.getByLabel('Amount in coins').fill(amount)
  await press(page, button)
}

export async function say(page, text) {
  await page.getByRole('button', { name: 'Send' }).waitFor()
  await page.getByLabel('Message').fill(text)
  await page.getByLabel('Message').press('Enter')
}

/** Resolves to the fee that the page shows. */
export async function buy(page, text) {
  const turn = page.locator('article').nth(await page.locator('article').count())
  await say(page, text)
  await turn.getByText('✓ Verified').waitFor()
  return parseEther(await turn.locator('.mark .number').innerText())
}
