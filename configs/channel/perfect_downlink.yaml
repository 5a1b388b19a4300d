# Devices receive the model exactly. Only the uplink has fading and noise, and channel.snr_db sets it alone.
channel:
  broadcast: perfect
