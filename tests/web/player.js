// Plays and seeks the videos that the page's query names, and posts what happened to /report.

const query = new URLSearchParams(location.search)

const eventOn = (video, name) => new Promise((resolve, reject) => {
  video.addEventListener(name, resolve, { once: true })
  video.addEventListener('error', () => reject(new Error(video.error.message)), { once: true })
})

async function playUntil (video, seconds) {
  await video.play()
  while (video.currentTime < seconds) await eventOn(video, 'timeupdate')
}

// Reading a frame's pixels throws unless CORS has allowed the video.
function colours (video) {
  const canvas = new OffscreenCanvas(32, 32).getContext('2d')
  canvas.drawImage(video, 0, 0, 32, 32)
  return new Set(new Uint32Array(canvas.getImageData(0, 0, 32, 32).data.buffer)).size
}

async function watch (attach) {
  const video = Object.assign(document.createElement('video'), { muted: true, crossOrigin: 'anonymous' })
  document.body.append(video)
  const failure = attach(video) ?? new Promise(() => {})
  const viewing = async () => {
    await playUntil(video, 0.5)
    for (const seconds of [9, 3]) {
      video.currentTime = seconds
      await eventOn(video, 'seeked')
      await playUntil(video, seconds + 0.5)
    }
    video.pause()
    return { seconds: video.currentTime, frames: video.getVideoPlaybackQuality().totalVideoFrames, colours: colours(video) }
  }
  return Promise.race([viewing(), failure]).catch(error => ({ error: String(error) }))
}

const plain = await watch(video => { video.src = query.get('mp4') })
const hls = await watch(video => new Promise((resolve, reject) => {
  const player = new Hls({ enableWorker: false })
  player.on(Hls.Events.ERROR, (_, data) => data.fatal && reject(new Error(data.details)))
  player.loadSource(query.get('hls'))
  player.attachMedia(video)
}))
await fetch('/report', { method: 'POST', body: JSON.stringify({ plain, hls }) })
